"""What was chosen, as labelled lines of plain words."""

import textwrap
from collections.abc import Callable, Iterable
from typing import Any

from rgpr import kernels
from rgpr._choose.design import Design, Setup
from rgpr._choose.methods import METHODS
from rgpr._choose.methods.base import Context, Lines
from rgpr._choose.methods.regressors import periods_in
from rgpr._choose.settings import Settings, describes_one_window
from rgpr._choose.tracking import Tracker
from rgpr._model.model import find
from rgpr._run.step import State

_SCALES = {
    "none": "as it is",
    "sqrt": "by its square root, so that no estimate is negative",
    "log": "by its logarithm, as its scatter grows with its size",
    "direction": "as a direction, which wraps at 360",
}

_REASONS = {
    "rougher": "had come to vary far more than where the model was fitted",
    "calmer": "had come to vary far less than where the model was fitted",
    "outside": "had left the range of its transform",
    "wetter": "had become far wetter than where the model was fitted",
}
_LISTED = 10


def describe_method(setup: Setup, design: Design) -> str:
    return f"{METHODS[design.method].words}, {design.reason} ({setup.option('method')})"


def describe_model(setup: Setup, design: Design, tracker: Tracker) -> Lines:
    """The scales, the models as they stand, and the monitor."""
    context = Context(setup, design, tracker.scaling)
    pairs = zip(setup.names, tracker.scaling.scales, strict=True)
    modelled = "; ".join(f"{name} {_SCALES[scale.name]}" for name, scale in pairs)
    fitted_on = context.tagged(f"the first {design.opening:,} readings", "opening")
    if tracker.restarts:
        fitted_on = (
            f"{tracker.restarts[-1].readings:,} readings, as the opening proved unlike the rest"
        )
    fitted_on += ", and again each time the record grows by half" * (tracker.refit is not None)
    fitted_on += "; the fit did not converge" * (not tracker.converged)
    monitor = "alarms are raised, and wrong readings set aside"
    if context.false_alarm_rate is None:
        monitor = "none; every reading is believed"
    model = METHODS[design.method].describe(context, tracker.states, fitted_on)
    return [
        ("Modelled", context.tagged(modelled, "transform")),
        *_clamped(context, tracker),
        *model,
        *_overrides(context, model),
        ("Cycles", context.tagged(_cycles(context, tracker), "cycle")),
        *_slopes(tracker),
        *_links(context),
        ("Monitor", context.tagged(monitor, "policy")),
    ]


def describe_restarts(setup: Setup, tracker: Tracker, label: Callable[[float], str]) -> Lines:
    """When and why the models were last started afresh. `label` puts a time in words."""
    return [
        ("Restarted", f"at {label(own.time)}, as {setup.names[own.column]} {_REASONS[own.reason]}")
        for own in tracker.restarts
        if own.reason in _REASONS
    ][-_LISTED:]


def _overrides(context: Context, lines: Lines) -> Lines:
    """What else would change with the settings that these lines offer."""
    settings: Any = context.settings
    option, method = context.setup.option, context.design.method
    flags = [
        option(key)
        for key in Settings.__annotations__
        if describes_one_window(settings | {key: None})
        and any(f"({option(key)})" in words for _, words in lines)
    ]
    is_transformed = any(scale.name != "none" for scale in context.scaling.scales)
    changes = ["one window"] * (method != "window")
    changes += ["no transform"] * (is_transformed and "transform" not in settings)
    if describes_one_window(settings) or not (flags and changes):
        return []
    words = f"any of {', '.join(flags)} asks for {' and '.join(changes)}"
    return [("Overrides", f"{words}, unless you add {option('method')} {method}")]


def _clamped(context: Context, tracker: Tracker) -> Lines:
    lines = []
    for name, scale, count in zip(
        context.setup.names, context.scaling.scales, tracker.clamped, strict=False
    ):
        words = {
            "sqrt": "below zero, taken as 0 for the square root",
            "log": f"at or below zero, taken as {scale.floor:.3g} for the logarithm",
        }.get(scale.name)
        if words is None or tracker.restarts:
            words = "at or below zero, raised into the range of the transform then in use"
        words = f"{name}: {count:,} reading{'s' * (count > 1)} {words}"
        lines += [("Clamped", context.tagged(words, "transform"))] * (count > 0)
    return lines


def _cycles(context: Context, tracker: Tracker) -> str:
    setup, states = context.setup, tracker.states

    def in_words(state: State) -> str:
        periods = periods_in(context, state.window.model)
        names = (setup.usual_cycles.get(p) or f"every {setup.duration(p)}" for p in periods)
        return ", ".join(names) or "none"

    each = list(map(in_words, states))
    if len(set(each)) > 1:
        names = (setup.names[context.columns(own)[0]] for own in context.groups())
        return "; ".join(dict.fromkeys(map(" ".join, zip(names, each, strict=True))))
    if each[0] != "none" or "cycle" in setup.settings:
        return each[0]
    if setup.tested_cycles:
        return "none found"
    reason = "parameters were given" if setup.usual_cycles else "the unit of time is not known"
    return f"not looked for, as {reason}"


def _slopes(tracker: Tracker) -> Lines:
    changing = find(tracker.states[0].window.model.kernel, kernels.Slope)
    return [("Slopes", "each covariate's changes with time, and in any cycles")] * bool(changing)


def _links(context: Context) -> Lines:
    if context.design.linked:
        return [("Values", "they inform each other, in one model")]
    return [("Values", "each is estimated from its own readings")] * (len(context.setup.names) > 1)


def as_text(lines: Iterable[tuple[str, str]]) -> str:
    wrapper = textwrap.TextWrapper(100, subsequent_indent=" " * 16, break_on_hyphens=False)
    return "\n".join(wrapper.fill(f"{label:<15} {words}") for label, words in lines)
