"""A network of fixed stations for each channel or for all, fitted again as the record grows."""

import math

import jax
import numpy as np

from rgpr import policies
from rgpr._choose.design import MOST_VARIABLES, Design
from rgpr._choose.methods.base import Context, Lines, Method
from rgpr._choose.methods.linked import describe_linked
from rgpr._choose.methods.regressors import weather_scales
from rgpr._choose.methods.station_model import Form, figures, first_guess
from rgpr._choose.scaling import Standardised
from rgpr._model.sample import round_starts, station_numbers
from rgpr._run.chunks import Batching, maps_at_once, scan_in_chunks
from rgpr._run.reweighting import reweighted
from rgpr._run.step import State, grown
from rgpr._support.threads import workers

_MAX_STEPS = 150
# Shapes are rounded up to a multiple of one of these, so that a few more stations need no
# compilation. A step's cost grows as the cube, so few stations get little spare room.
_ROOM, _ROOM_IF_FEW, _FEW = 16, 4, 64
# Outlier limits in standard deviations, chosen by judgement. Rain has far heavier tails than heat.
_OUTLIER, _OUTLIER_IF_INTERMITTENT = 8.0, 16.0
_MOST_REHEARSED = 512  # A step for more stations costs more than its compiling.
# Of a matrix of stations²: in the work of one step, and in the states of each channel.
_COPIES, _COPIES_PER_CHANNEL = 75, 45


class StationsMethod(Method):
    words = "stations, each remembered with its whole past"
    refits = True

    def guess(self, context: Context, opening: Standardised) -> tuple[State, ...] | None:
        if context.design.stations > _MOST_REHEARSED:
            return None
        own = context.groups()[0]
        guess = first_guess(context, opening, own, Form.first(context, own))
        return (context.empty(guess, _policy(context, own)),)

    def fit(self, context: Context, opening: Standardised) -> tuple[tuple[State, ...], bool]:
        states, converged = [], True
        for own in context.groups():
            guess = first_guess(context, opening, own, Form.first(context, own))
            policy = _policy(context, own)
            model, unsettled = context.fit(guess, opening.sample(own), policy, _MAX_STEPS)
            states.append(context.empty(model, policy))
            converged &= unsettled is None
        return tuple(states), converged

    def refit(
        self,
        context: Context,
        states: tuple[State, ...],
        rows: Standardised,
        cycles: list[set[float]],
    ) -> tuple[tuple[State, ...], bool]:
        after, converged = [], True
        for own, state in zip(context.groups(), states, strict=True):
            old = Form.of(context, state.window.model)
            form = old._replace(periods=tuple(sorted(set(old.periods).union(*cycles[own]))))
            # A fresh guess, so that a poor fit is not handed on.
            guess = first_guess(context, rows, own, form)
            if form == old:  # It then keeps the very structure that is compiled.
                structure = jax.tree.structure(state.window.model)
                guess = jax.tree.unflatten(structure, jax.tree.leaves(guess))
            with workers(1) as meanwhile:
                if form != old:  # This only compiles.
                    meanwhile(
                        self._replayed, context, context.empty(guess, state.policy), rows[:0], own
                    )
                model, unsettled = context.fit(guess, rows.sample(own), state.policy, _MAX_STEPS)
            if form == old:
                after.append(reweighted(state, model))
            else:
                after.append(self._replayed(context, context.empty(model, state.policy), rows, own))
            converged &= unsettled is None
        return tuple(after), converged

    def _replayed(
        self, context: Context, state: State, rows: Standardised, channels: slice
    ) -> State:
        """An empty state once it has taken in the rows, as a model of a new form needs."""
        own = channels if context.design.linked else channels.start
        batching = self.batching(context, state, rows, np.array([len(rows)]))
        given = rows.for_model(own, state.window.model.noise_variance)
        # With room for as many maps as a run's chunks usually have, it needs no other program.
        (chunk,) = scan_in_chunks(state, given, batching, maps_at_once(state.window, 1))
        return chunk.state

    def batching(
        self, context: Context, state: State, rows: Standardised, ends: np.ndarray
    ) -> Batching:
        starts = round_starts(rows.time, station_numbers(context.places(rows)), ends)
        edges = np.append(starts, len(rows))
        # Readings that share a place and a time can make a round longer than the network.
        size = max(state.window.capacity, room_for(np.diff(edges).max(initial=0)))
        return Batching(size, edges[1:], ends)

    def with_room(
        self, context: Context, state: State, rows: Standardised, first: int
    ) -> tuple[State, int]:
        if (stations := context.stations_after(state, rows)) > state.window.capacity:
            state = grown(state, capacity=room_for(stations))
        return state, len(rows)

    def describe(self, context: Context, states: tuple[State, ...], fitted_on: str) -> Lines:
        if context.design.linked:
            return describe_linked(context, states[0].window.model, fitted_on)
        settings, tagged = context.settings, context.tagged
        models = jax.device_get([state.window.model for state in states])
        name = settings.get("kernel", "matern32") + " kernel"
        if len(weather_scales(models[0])) > 1:
            name = "two scales, matern32 and matern12"
        trend = tagged(f"trend {settings.get('trend', 'constant')}", "trend")
        lines = [("Model", f"{tagged(name, 'kernel')}, {trend}"), ("Fitted on", fitted_on)]
        each = [figures(context, model, slice(c, c + 1)) for c, model in enumerate(models)]
        for label, key in each[0]:
            lines.append((label, tagged("; ".join(own[label, key] for own in each), key)))
        return lines

    def memory(self, design: Design, columns: int) -> int:
        size = room_for(design.stations)
        if design.linked or any(design.cycles):  # The copies were counted for two layers.
            size = max(size, min(2 * size * columns, MOST_VARIABLES // 2))
        return 8 * (_COPIES + _COPIES_PER_CHANNEL * columns) * size**2


def room_for(count: int) -> int:
    unit = _ROOM_IF_FEW if count <= _FEW else _ROOM
    return unit * math.ceil(count / unit)


def _policy(context: Context, channels: slice) -> policies.Stations:
    is_intermittent = any(context.scaling.intermittent[i] for i in context.columns(channels))
    return policies.Stations(
        room_for(context.design.stations),
        learn=context.settings.get("station_habits") != "off",
        false_alarm_rate=context.false_alarm_rate,
        outlier=_OUTLIER_IF_INTERMITTENT if is_intermittent else _OUTLIER,
    )
