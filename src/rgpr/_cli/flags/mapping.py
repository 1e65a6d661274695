"""The flags that override what is chosen from the readings."""

from typing import Annotated, Literal

from rgpr._cli.flags import panel

_choice = panel("Overriding what is chosen")


def settings(
    method: Annotated[
        Literal["auto", "window", "stations", "nearby"] | None, _choice("How readings are held.")
    ] = None,
    transform: Annotated[
        Literal["auto", "none", "sqrt", "log", "direction"] | None,
        _choice("The scale on which values are modelled."),
    ] = None,
    fill_gaps: Annotated[
        bool | None, _choice("Also map the periods that have no readings.", None, "--fill-gaps")
    ] = None,
    ahead: Annotated[str | None, _choice("Also forecast this far ahead.", "DURATION")] = None,
    stretch: Annotated[
        Literal["on", "off"] | None, _choice("Let the field reach farther in one direction.")
    ] = None,
    station_habits: Annotated[
        Literal["on", "off"] | None, _choice("Learn each station's noise and its likes.")
    ] = None,
    every: Annotated[str | None, _choice("Time between maps, such as 6h.", "DURATION")] = None,
    batch: Annotated[int | None, _choice("The most readings in one update.")] = None,
    window: Annotated[int | None, _choice("The most readings behind one map.")] = None,
    spacing: Annotated[float | None, _choice("Distance between grid nodes.")] = None,
    bounds: Annotated[
        tuple[float, float, float, float] | None, _choice("The grid's edges.", "W S E N")
    ] = None,
    opening: Annotated[int | None, _choice("How many first readings to fit on.")] = None,
    kernel: Annotated[
        str | None, _choice("matern12, matern32, matern52 or squared-exponential.", "NAME")
    ] = None,
    trend: Annotated[
        Literal["constant", "linear", "none"] | None, _choice("The unknown mean.")
    ] = None,
    lengthscale: Annotated[float | None, _choice("In km, or in the units of --x.")] = None,
    timescale: Annotated[str | None, _choice("inf for a steady field.", "DURATION")] = None,
    field_sd: Annotated[float | None, _choice("Standard deviation of the field.")] = None,
    noise_sd: Annotated[float | None, _choice("Standard deviation of the noise.")] = None,
    policy: Annotated[
        Literal["adaptive", "fixed"] | None, _choice("fixed: no alarms or outlier test.")
    ] = None,
    false_alarm_rate: Annotated[float | None, _choice("Per update, if the model holds.")] = None,
) -> None:
    """How the maps are made."""
