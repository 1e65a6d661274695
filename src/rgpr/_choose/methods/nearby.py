"""An atlas for each channel, in which each place is estimated from the readings near it."""

import math
from typing import Any

import jax
import numpy as np

from rgpr import kernels, policies
from rgpr._choose.design import SCENE, Design
from rgpr._choose.methods.base import KERNELS, Context, Lines, Method, first_time, in_steps, loaded
from rgpr._choose.methods.linked import describe_linked, scattered_guess
from rgpr._choose.methods.regressors import with_cycles
from rgpr._choose.methods.smoothness import choose_model
from rgpr._choose.scaling import Standardised
from rgpr._choose.settings import gives_a_size
from rgpr._fit.gaps import fit_gaps
from rgpr._fit.search import Fit
from rgpr._model.covariance import Term, terms
from rgpr._model.model import find
from rgpr._run.chunks import Batching
from rgpr._run.step import State, grown, with_window
from rgpr._states.stacked import innermost
from rgpr._support.tracing import power_of_two
from rgpr.policies._nearby.policy import MAX_BATCH, MAX_BATCH_OF_STATIONS, MAX_CAPACITY

MOST_IN_A_MAP = 2**23
_CAPACITIES = (2**16, 2**18)
# More neighbours gain less and less, but a scene needs them to see across its gaps.
_NEIGHBOURS, _NEIGHBOURS_IN_A_SCENE = 48, 80
_BATCH, _LARGE_BATCH, _LONG_OPENING = 128, 512, 30_000
_BYTES_PER_READING = 400  # with the copies that a checkpoint and a step's sort need
_MAX_STEPS = 25
_LEAST_STRETCH = 1.05  # that is worth a word


class NearbyMethod(Method):
    words = "each place from the readings near it"
    scores_first_map = False  # Most of its readings are the first of their region.

    def fit(self, context: Context, opening: Standardised) -> tuple[tuple[State, ...], bool]:
        settings, crowd = context.settings, int(_crowds(opening)[1].max())
        for key, most in (("batch", MAX_BATCH), ("window", MAX_CAPACITY)):
            if (given := settings.get(key, 1)) > most:
                option = context.setup.option(key)
                raise ValueError(f"{option} {given:,} is over the limit of {most:,}")
        usual = max(
            int(np.clip(power_of_two(3 * len(opening)), *_CAPACITIES)), power_of_two(2 * crowd)
        )
        policy = policies.Nearby(
            settings.get("window", usual),
            _NEIGHBOURS_IN_A_SCENE if crowd > SCENE else _NEIGHBOURS,
            regional=not gives_a_size(settings),
            false_alarm_rate=context.false_alarm_rate,
            stations=context.watched if _batch_size(context) <= MAX_BATCH_OF_STATIONS else None,
        )
        fits = [_fitted(context, opening, channels, policy) for channels in context.groups()]
        converged = all(fit.unsettled is None for fit in fits)
        states = (
            _allowing_for_gaps(context, context.empty(fit.model, policy), opening, channels)
            for fit, channels in zip(fits, context.groups(), strict=True)
        )
        return tuple(states), converged

    def batching(
        self, context: Context, state: State, rows: Standardised, ends: np.ndarray
    ) -> Batching:
        return in_steps(context, state, rows, ends, _batch_size(context))

    def with_room(
        self, context: Context, state: State, rows: Standardised, first: int
    ) -> tuple[State, int]:
        state, _ = super().with_room(context, state, rows, first)
        # A map uses every reading of its own time.
        if "window" in context.settings or not len(rows):
            return state, len(rows)
        starts, crowds = _crowds(rows)
        if (crowd := int(crowds[starts < first].max(initial=0))) > state.window.capacity:
            state = grown(state, capacity=power_of_two(2 * crowd))
        return state, int(starts[crowds > state.window.capacity].min(initial=len(rows)))

    def preload(
        self, context: Context, states: tuple[State, ...], rows: Standardised
    ) -> tuple[tuple[State, ...], np.ndarray]:
        scene, is_first = first_time(rows), not np.isfinite(states[0].window.time)
        if len(scene) <= SCENE or context.design.linked or not is_first:
            return super().preload(context, states, rows)
        # Nothing can forecast a first scene, so a far cheaper test finds its outliers.
        kept = scene if context.false_alarm_rate is None else scene.screened(context.design.axes)
        states = tuple(loaded(state, kept, channel) for channel, state in enumerate(states))
        return states, np.isnan(kept.y) & ~np.isnan(scene.y)

    def describe(self, context: Context, states: tuple[State, ...], fitted_on: str) -> Lines:
        atlas, tagged = innermost(states[0].window), context.tagged
        trend = f"trend {context.settings.get('trend', 'constant')} in each neighbourhood"
        held = tagged(f"up to {states[0].window.capacity:,} readings", "window")
        lines = [
            ("Batches", tagged(f"up to {_batch_size(context):,} readings", "batch")),
            ("Held", f"{held}, of which each place uses {atlas.neighbours}"),
        ]
        if context.design.linked:
            return lines + describe_linked(context, states[0].window.model, fitted_on)
        lines += [
            ("Model", tagged(trend, "trend") + ", scaled to suit each region" * atlas.regional),
            ("Fitted on", fitted_on),
        ]
        for channel, state in enumerate(states):
            own, number = slice(channel, channel + 1), f" {channel + 1}" * (len(states) > 1)
            model = jax.device_get(state.window.model)
            plain = (term for term in terms(model) if term.period is None)
            scales = sorted(_in_words(context, term, own) for term in plain)
            labels = ("Field",) if len(scales) == 1 else ("Short scale", "Long scale")
            lines += [(a + number, words) for a, (_, words) in zip(labels, scales, strict=True)]
            noise = context.sd(model.noise_variance, own)
            lines.append((f"Noise sd{number}", tagged(noise, "noise_sd")))
            if (offset := state.window._offset) is not None:
                way = "higher" if np.sum(offset.values) > 0 else "lower"
                words = f"the first scene is {way} beside them, which the command's map allows for"
                lines.append((f"Gaps{number}", tagged(words, "trend")))
        return lines

    def memory(self, design: Design, columns: int) -> int:
        capacity = max(
            _CAPACITIES[1], power_of_two(2 * design.opening), min(design.window, MAX_CAPACITY)
        )
        return _BYTES_PER_READING * capacity * columns


def _fitted(context: Context, opening: Standardised, channels: slice, policy: Any) -> Fit:
    sample = opening.sample(channels)
    if context.design.linked:
        return context.fit(scattered_guess(context, opening), sample, policy, _MAX_STEPS)
    found = choose_model(context, sample)
    if not context.cycles(channels):
        return found
    return context.fit(
        with_cycles(context, found.model, opening, channels), sample, policy, _MAX_STEPS
    )


def _allowing_for_gaps(
    context: Context, state: State, opening: Standardised, channels: slice
) -> State:
    """An empty state, with whatever the gaps of the first scene say of its mean."""
    atlas, design = state.window, context.design
    if design.linked or design.axes != 2 or atlas.model.trend is None:
        return state
    offset = fit_gaps(atlas.model, first_time(opening).sample(channels))
    return with_window(state, atlas._replace(_offset=offset))


def _crowds(rows: Standardised) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each time, and how many readings it has."""
    _, starts, crowds = np.unique(rows.time, return_index=True, return_counts=True)
    if (crowd := crowds.max()) > MOST_IN_A_MAP:
        raise ValueError(f"{crowd:,} readings at one time is over the limit of {MOST_IN_A_MAP:,}")
    return starts, crowds


def _batch_size(context: Context) -> int:
    usual = _LARGE_BATCH if context.design.opening > _LONG_OPENING else _BATCH
    return context.settings.get("batch", usual)


def _in_words(context: Context, term: Term, channel: slice) -> tuple[float, str]:
    """One scale's length, and its parameters in words."""
    shape: Any = find(term.kernel, *KERNELS.values())[0]
    name = next(name for name, kind in KERNELS.items() if isinstance(shape, kind))
    # On a planet the lengths are along the equator's plane, twice, and along the Earth's axis.
    along, across = np.ravel(shape.lengthscale)[[0, -1]]
    length, ratio = math.sqrt(along * across), along / across
    way = "east to west" if ratio > 1 else "north to south"
    for stretched in find(term.kernel, kernels.Stretched):
        ratio = float(stretched.ratio)
        bearing = (90 * (ratio >= 1) - math.degrees(stretched.angle)) % 180
        way = f"on a bearing of {bearing:.0f} degrees"
    memory = context.setup.duration(math.inf if term.rate is None else 1 / float(term.rate))
    words = [
        context.tagged(name, "kernel"),
        context.tagged(f"sd {context.sd(shape.variance, channel)}", "field_sd"),
        context.tagged(f"length {context.length(length)}", "lengthscale"),
        context.tagged(f"memory {memory}", "timescale"),
    ]
    if (ratio := max(ratio, 1 / ratio)) >= _LEAST_STRETCH:
        words.append(context.tagged(f"{ratio:.2g} times as long {way}", "stretch"))
    return length, ", ".join(words)
