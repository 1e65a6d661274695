"""One dense window of the latest readings, which all the channels share."""

import math

import numpy as np

from rgpr import kernels, policies
from rgpr._choose.design import Design
from rgpr._choose.methods.base import KERNELS, Context, Lines, Method, first_time, in_steps, loaded
from rgpr._choose.methods.linked import describe_linked, scattered_guess
from rgpr._choose.methods.regressors import plain_parts, weather_scales, with_cycles
from rgpr._choose.readings import Readings
from rgpr._choose.scaling import Standardised
from rgpr._model.model import Model
from rgpr._run.chunks import Batching
from rgpr._run.step import State
from rgpr._support.sphere import wrap_longitudes

_MOST_FITTED, _MAX_STEPS = 3000, 100
# The factor and the work arrays of one update or prediction, as multiples of window².
_COPIES = 8


class WindowMethod(Method):
    words = "one window of the latest readings"

    def guess(self, context: Context, opening: Standardised) -> tuple[State, ...]:
        return (context.empty(_guess(context, opening), _policy(context), opening.y.shape[1]),)

    def fit(self, context: Context, opening: Standardised) -> tuple[tuple[State, ...], bool]:
        sample, policy = _thinned(context, opening).sample(slice(None)), _policy(context)
        model, unsettled = context.fit(_guess(context, opening), sample, policy, _MAX_STEPS)
        return (context.empty(model, policy, opening.y.shape[1]),), unsettled is None

    def batching(
        self, context: Context, state: State, rows: Standardised, ends: np.ndarray
    ) -> Batching:
        return in_steps(context, state, rows, ends, context.design.batch)

    def preload(
        self, context: Context, states: tuple[State, ...], rows: Standardised
    ) -> tuple[tuple[State, ...], np.ndarray]:
        (state,), first = states, first_time(rows)
        is_first = not state.window.size and 0 < len(first) <= context.design.window
        if is_first and context.false_alarm_rate is not None:
            # With no forecast, the monitor cannot judge the first readings.
            kept = first.screened(context.design.axes)
            if (set_aside := np.isnan(kept.y) & ~np.isnan(first.y)).any():
                return (loaded(state, kept, slice(None)),), set_aside
        return super().preload(context, states, rows)

    def describe(self, context: Context, states: tuple[State, ...], fitted_on: str) -> Lines:
        design, settings, tagged = context.design, context.settings, context.tagged
        model = states[0].window.model
        sizes = [
            ("Batches", tagged(f"up to {design.batch:,} readings", "batch")),
            ("Window", tagged(f"up to {design.window:,} readings", "window")),
        ]
        if design.linked:
            return sizes + describe_linked(context, model, fitted_on)
        (kernel,) = weather_scales(model)
        name = tagged(f"{settings.get('kernel', 'matern32')} kernel", "kernel")
        (fading,) = plain_parts(model.kernel, kernels.Component) or [model]
        timescale = math.inf if fading.timescale is None else float(fading.timescale)
        return [
            *sizes,
            ("Model", tagged(f"{name}, trend {settings.get('trend', 'constant')}", "trend")),
            ("Fitted on", fitted_on),
            ("Lengthscale", tagged(context.length(kernel.lengthscale), "lengthscale")),
            ("Timescale", tagged(context.setup.duration(timescale), "timescale")),
            ("Field sd", tagged(context.sd(kernel.variance), "field_sd")),
            ("Noise sd", tagged(context.sd(model.noise_variance), "noise_sd")),
        ]

    def memory(self, design: Design, columns: int) -> int:
        return 8 * _COPIES * (design.window * (columns if design.linked else 1)) ** 2


def _guess(context: Context, opening: Standardised) -> Model:
    if context.design.linked:
        return scattered_guess(context, opening)
    guess = {
        "variance": 1.0,
        "lengthscale": context.extent(opening) / 2,
        "timescale": float(np.ptp(opening.time)) or context.setup.time_unit,
        "noise_variance": 0.3**2,
    } | context.given()
    shape = KERNELS[context.settings.get("kernel", "matern32")]
    kernel = shape(guess["variance"], guess["lengthscale"])
    kernel = context.placed(kernel)
    model = context.model(kernel, guess["noise_variance"], guess["timescale"])
    return with_cycles(context, model, opening, slice(None))


def _policy(context: Context) -> policies.Policy:
    if (rate := context.false_alarm_rate) is None:
        return policies.Fixed(context.design.window)
    # Channels that merely share a window's factor cannot be judged one by one.
    stations = context.watched if len(context.groups()) == 1 else None
    # Given parameters pin the whole model, in which a change fades all readings alike.
    return policies.Adaptive(
        context.design.window, rate, local=not context.given(), stations=stations
    )


def _thinned(context: Context, opening: Standardised) -> Standardised:
    """The opening, less whole sites if it is long, so that the others still show change in time."""
    place = context.places(opening)
    place = wrap_longitudes(place) if context.setup.lonlat else place
    sites = Readings(opening.time, place, opening.y).sites()
    return opening[np.sort(np.argsort(sites, kind="stable")[:_MOST_FITTED])]
