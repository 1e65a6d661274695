"""A monitored stream gives the same results by blocks, and by refits, as by steps."""

import jax
import numpy as np
import pytest
from dense import GRID

import rgpr
from rgpr import kernels, policies

pytestmark = pytest.mark.slow

STEPS, ROWS = 120, 5
MODEL = rgpr.Model(kernels.Matern52(1.0, 0.4), 1e-3, timescale=1e4, trend="constant")


def stream_of(case):
    random = np.random.default_rng(0)
    x, late = random.random((STEPS, ROWS, 2)), np.arange(STEPS)[:, None] >= 50
    y = np.sin(4 * x[..., 0]) * x[..., 1] + random.normal(0, 0.03, (STEPS, ROWS))
    chance = random.random(y.shape)
    y += {
        "quiet": 0,
        "shift": late * np.cos(3 * x[..., 1]),
        "local": late * 2 * np.exp(-np.sum((x - 0.3) ** 2, axis=-1) / 0.04),
        "stormy": 3 * (chance < 0.1) + np.arange(STEPS)[:, None] // 9 % 2,
        "gaps": np.where(chance < 0.1, np.nan, late),
        "refused": np.where(np.isin(np.arange(STEPS), [0, 40, STEPS - 1])[:, None], np.inf, late),
    }[case]
    return rgpr.Batch(x, y, np.ones(y.shape, bool), time=np.arange(STEPS))


def run(stream, policy, route, model=MODEL, **options):
    return rgpr.simulate(model, stream, targets=GRID, policy=policy, route=route, **options)


def assert_same(found, wanted):
    def results(run):
        last = rgpr.predict(run.state.window)
        reports = run.mean, run.variance, run.size, run.alarm, run.status, run.log_score
        return jax.tree.leaves((reports, run.misfit, run.forecast, run.monitor, last))

    for one, other in zip(results(found), results(wanted), strict=True):
        np.testing.assert_allclose(1.0 * one, 1.0 * other, rtol=1e-7, atol=1e-8)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("policy", [policies.Adaptive(40), policies.Misfit(15, 40)])
def test_blocks_agree_with_steps_whatever_happens(policy):
    for case in ("quiet", "shift", "local", "stormy", "gaps", "refused"):
        stream = stream_of(case)
        wanted = run(stream, policy, "steps")
        assert_same(run(stream, policy, "blocks"), wanted)
        assert_same(run(stream, policy, "refits"), wanted)
        assert case == "quiet" or wanted.alarm.any()


def test_blocks_work_under_jit_vmap_and_grad():
    def error(lengthscale, route):
        model = rgpr.Model(kernels.Matern52(1.0, lengthscale), 1e-3)

        def save(report):
            return lengthscale * report.mean.sum()

        return run(stream_of("shift"), policies.Adaptive(40), route, model, save=save).saved.sum()

    scales = np.array([0.3, 0.4, 0.4 - 1e-6, 0.4 + 1e-6])
    wanted = [jax.jit(error, static_argnums=1)(scale, "steps") for scale in scales]
    np.testing.assert_allclose(jax.jit(jax.vmap(lambda s: error(s, "blocks")))(scales), wanted)
    slope = jax.grad(error)(0.4, "blocks")
    np.testing.assert_allclose(slope, (wanted[3] - wanted[2]) / 2e-6, rtol=1e-4)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_blocks_agree_with_steps_on_two_outputs_with_gaps_of_their_own():
    shift, gaps = stream_of("shift"), stream_of("gaps")
    stream = rgpr.Batch(shift.x, np.stack([shift.y, gaps.y], axis=-1), time=shift.time)
    wanted = run(stream, policies.Adaptive(40), "steps")
    assert_same(run(stream, policies.Adaptive(40), "blocks"), wanted)
    assert wanted.alarm[50]
