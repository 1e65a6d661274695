"""Fitting a model by how well its window forecasts each batch."""

import math
import warnings
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rgpr._fit.sample import Sample
from rgpr._fit.search import ConvergenceWarning
from rgpr._model.batch import Batch
from rgpr._model.model import Model
from rgpr._model.parameters import Parameter, free_parameters, moved
from rgpr._run.blocks.route import run_blocks
from rgpr._run.blocks.schedule import schedule_of
from rgpr._run.blocks.size import Blocks
from rgpr._run.simulate import blocks_for, first_state
from rgpr._run.step import Report, State
from rgpr._run.stepping import run_steps
from rgpr._support.status import Status
from rgpr._support.tracing import compiled
from rgpr._window.state import changed
from rgpr.policies._policy import Policy

# Before the gradient search, each of these groups in turn is tried at other orders of magnitude,
# because the score is flat where a lengthscale is far too short or long.
_SCANS = (
    ("variance", "noise_variance"),
    ("noise_variance",),
    ("lengthscale", "scale"),
    ("timescale",),
    ("variance",),
    ("noise_variance",),
    ("lengthscale", "scale"),
)
_DECADES = (1, -1, 2, -2, 3, -3, 4, -4, 6, -6)


class _Problem(eqx.Module):
    state: State
    stream: Batch
    count: Float[Array, ""]
    spread: Float[Array, ""]
    free: tuple[Parameter, ...] = eqx.field(static=True)
    blocks: Blocks | None = eqx.field(static=True)

    def model(self, offset: Float[Array, " free"]) -> Model:
        return moved(self.state.window.model, self.free, offset, self.spread)


def fit_forecasts(
    model: Model,
    stream: Batch,
    sample: Sample,
    policy: Policy,
    fixed: Iterable[str],
    max_steps: int,
) -> Model:
    """Maximise the summed `log_score`, by a coarse search and then BFGS."""
    problem = _pose(model, stream, sample, policy, fixed)
    if not problem.free:
        return model
    start = _coarse_search(problem)
    offset, gradient = _descend(problem, jnp.asarray(start), max_steps)
    slope = float(jnp.max(jnp.abs(gradient)))
    if not slope < max(1e-3, 100 * math.sqrt(jnp.finfo(offset.dtype).eps)):
        paths = [parameter.path for parameter in problem.free for _ in range(parameter.size)]
        warnings.warn(
            f"the fit has not converged: the score per reading still has a slope of {slope:.2g} in "
            f"{paths[int(jnp.argmax(jnp.abs(gradient)))]}. Raise max_steps, hold that parameter "
            "fixed, or use float64",
            ConvergenceWarning,
            stacklevel=3,
        )
    return problem.model(offset)


def _pose(
    model: Model, stream: Batch, sample: Sample, policy: Policy, fixed: Iterable[str]
) -> _Problem:
    state = first_state(model, stream, None, policy)
    dtype, readings = state.window.time.dtype, sample.y[~np.isnan(sample.y)]
    blocks = blocks_for(state, stream, "auto")
    if blocks is not None and not _can_share(state, stream, blocks):
        blocks = None
    free = free_parameters(state.window.model, fixed)
    count, spread = jnp.asarray(len(readings), dtype), jnp.asarray(readings.std() or 1, dtype)
    return _Problem(state, stream, count, spread, free, blocks)


@compiled("blocks")
def _can_share(state: State, stream: Batch, blocks: Blocks) -> Array:
    return schedule_of(state, stream, blocks.steps).can_share(*blocks)


@compiled()
def _loss(offset: Float[Array, " free"], problem: _Problem) -> Float[Array, ""]:
    def keep(report: Report) -> Array:
        return report.log_score

    # The window is empty, so nothing in it depends on the model yet.
    window = changed(problem.state.window, model=problem.model(offset))
    state, lead = State(window, problem.state.policy, None), jnp.zeros_like(problem.count)
    if problem.blocks is None:
        _, (_, scores) = run_steps(state, problem.stream, lead, keep)
    else:
        (_, (_, scores)), _ = run_blocks(state, problem.stream, lead, keep, problem.blocks)
    loss = -jnp.sum(scores) / problem.count
    return jnp.where(jnp.isfinite(loss), loss, jnp.inf)


def _coarse_search(problem: _Problem) -> Float[np.ndarray, " free"]:
    # Only a positive parameter can be tried at other orders of magnitude.
    paths = [
        set(p.path.split(".") if p.motion != "signed" else ())
        for p in problem.free
        for _ in range(p.size)
    ]
    best = np.zeros(len(paths), problem.count.dtype)
    least = float(_loss(best, problem))

    def consider(offsets: Iterable[Any]) -> None:
        nonlocal best, least
        for offset in offsets:
            # A clear gain only: on a plateau, far from the user's guess is a worse place to start.
            if (loss := float(_loss(offset.astype(best.dtype), problem))) < least - 1e-3:
                best, least = offset.astype(best.dtype), loss

    mean = problem.state.window.model.mean
    is_mean = np.array([path == {"mean"} for path in paths])
    if is_mean.any():
        y, mask = np.asarray(problem.stream.y), problem.stream.mask
        level = np.nanmedian(y if mask is None else y[np.asarray(mask)])
        centred = best.copy()
        centred[is_mean] = np.ravel((level - mean) / problem.spread)
        consider([centred])

    def members(*names: str) -> np.ndarray:
        return np.array([not path.isdisjoint(names) for path in paths])

    def around(centre: np.ndarray, *names: str) -> list[np.ndarray]:
        step = members(*names) * math.log(10)
        return [centre + decades * step for decades in _DECADES] if step.any() else []

    # A lengthscale shows only beside a sensible signal and noise, so try those together first.
    model, x = problem.state.window.model, np.asarray(problem.stream.x)
    signal = model.kernel(*[np.nanmedian(np.where(np.isinf(x), np.nan, x), axis=(0, 1))] * 2)
    shares = np.log(np.array([1 / signal, 0.1 / model.noise_variance]) * float(problem.spread) ** 2)
    sensible = best + shares @ np.stack([members("variance"), members("noise_variance")])
    consider([sensible, *around(sensible, "lengthscale", "scale")])
    for group in _SCANS:
        consider(around(best, *group))
    if math.isinf(least):
        raise ValueError(f"no starting point worked: {Status.FACTORISATION_FAILED.message}")
    return best


@compiled("max_steps")
def _descend(problem: _Problem, start: Array, max_steps: int) -> tuple[Array, Array]:
    import optimistix as optx  # Slow to import, and seldom needed.

    solver = optx.BFGS(rtol=0, atol=1e-4)
    solution = optx.minimise(_loss, solver, start, problem, max_steps=max_steps, throw=False)
    return solution.value, solution.state.f_info.grad
