"""What a user can say about the maps. Each key is also a flag of the command."""

import os
from typing import Literal, TypedDict

KernelName = Literal["matern12", "matern32", "matern52", "squared-exponential"]
MethodName = Literal["auto", "window", "stations", "nearby"]
PolicyName = Literal["adaptive", "fixed"]
Switch = Literal["on", "off"]
TransformName = Literal["auto", "none", "sqrt", "log", "direction"]
TrendName = Literal["constant", "linear", "none"]


class Settings(TypedDict, total=False):
    """Overrides what would be chosen from the readings."""

    method: MethodName
    transform: TransformName
    every: str | float
    fill_gaps: bool
    ahead: str | float
    batch: int
    window: int
    spacing: float
    bounds: tuple[float, float, float, float]
    covariate_grid: str | os.PathLike[str]
    opening: int
    kernel: KernelName
    trend: TrendName
    stretch: Switch
    station_habits: Switch
    lengthscale: float
    timescale: str | float
    field_sd: float
    noise_sd: float
    policy: PolicyName
    false_alarm_rate: float


_OF_ONE_WINDOW = ("window", "batch", "kernel", "lengthscale", "timescale", "field_sd", "noise_sd")


def describes_one_window(settings: Settings) -> bool:
    """Giving a window's size or parameters asks for that window, on the readings as they are."""
    return settings.get("method", "auto") == "auto" and any(k in settings for k in _OF_ONE_WINDOW)
