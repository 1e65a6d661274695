import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dense import GRID, Dense, assert_field, random_batch, rows_of

import rgpr
from rgpr import policies, scenarios

STEPS, SHIFT = 120, 50
KEYS = jax.random.split(jax.random.key(0), 12)


@functools.partial(jax.jit, static_argnames="radius")
def scenario_of(key, fraction=0.0, ramp_steps=1, radius=None):
    options = {"fraction": fraction, "ramp_steps": ramp_steps, "radius": radius}
    scenario = scenarios.regime_shift(key, STEPS, shift_step=SHIFT, **options)
    return dataclasses.replace(
        scenario, targets=scenario.targets[::7], truth=scenario.truth[:, ::7]
    )


@jax.jit
def run(scenario, policy, y=None, noise=1e-4):
    """The run, and its map's error at each step."""
    stream = rgpr.Batch(scenario.stream.x, scenario.stream.y if y is None else y)
    model = rgpr.Model(scenario.model.kernel, noise)
    result = rgpr.simulate(model, stream, targets=scenario.targets, policy=policy, route="steps")
    return result, jnp.sqrt(jnp.mean((result.mean - scenario.truth) ** 2, axis=1))


def adaptive(scenario, y=None, noise=1e-4, rate=1e-4):
    return run(scenario, policies.Adaptive(90, rate), scenario.stream.y if y is None else y, noise)


def fixed(scenario, y=None):
    return run(scenario, policies.Fixed(90), scenario.stream.y if y is None else y)


def test_the_map_is_the_exact_posterior_given_the_reported_fades_and_outliers():
    scenario = scenario_of(KEYS[0], 0.3)
    y = scenario.stream.y.at[30, 4].add(1e30).at[70, 2].add(-1.0)
    result, _ = adaptive(scenario, y)
    assert np.argwhere(result.monitor.set_aside).tolist() == [[30, 4], [70, 2]]
    assert np.flatnonzero(result.alarm).tolist() == [SHIFT]
    assert np.array_equal(result.alarm, result.monitor.statistic > result.monitor.threshold)
    rows, clocks = [], -np.cumsum(np.log(result.monitor.weight_kept))
    for t, clock in enumerate(clocks[:75]):
        batch = rgpr.Batch(scenario.stream.x[t], y[t], ~result.monitor.set_aside[t])
        rows = (rows + [row | {"clock": clock} for row in rows_of(batch)])[-90:]
        field = rgpr.Field(result.mean[t], result.variance[t])
        assert_field(field, Dense().predict(rows, scenario.targets, clock=clock))


@pytest.mark.slow
@pytest.mark.parametrize(("fraction", "most"), [(1, 1.1), (0.3, 0.8), (0.1, 0.8), (0.01, 1.05)])
def test_recovery_beside_the_better_of_an_oracle_and_a_fixed_window(fraction, most):
    errors = np.zeros(3)
    for key in KEYS:
        scenario = scenario_of(key, float(fraction))
        told = fixed(scenario, scenario.stream.y.at[:SHIFT].set(np.nan))
        errors += [e[SHIFT:][:16].sum() for _, e in (adaptive(scenario), told, fixed(scenario))]
    assert errors[0] <= most * errors[1:].min()


def test_false_alarms_come_no_more_often_than_asked():
    alarms = [adaptive(scenario_of(key), rate=0.05)[0].alarm.mean() for key in KEYS]
    assert 0 < np.mean(alarms) < 0.075


def test_outliers_are_set_aside_without_an_alarm():
    rng, errors = np.random.default_rng(0), np.zeros(2)
    for key in KEYS:
        scenario = scenario_of(key)
        wild = (rng.random((STEPS, 10)) < 0.01) & (np.arange(STEPS) > 15)[:, None]
        result, error = adaptive(
            scenario, scenario.stream.y + wild * rng.uniform(0.5, 2, wild.shape)
        )
        assert not result.alarm[15:].any() and np.sum((result.monitor.set_aside != wild)[15:]) <= 1
        errors += [error[20:].sum(), fixed(scenario)[1][20:].sum()]
    assert errors[0] < 1.15 * errors[1]


@pytest.mark.slow
def test_a_lasting_change_at_one_site_is_accepted():
    rng, sites = np.random.default_rng(1), GRID[:10]
    y = 0.01 * rng.normal(size=(40, 10))
    y[20:, 3] += 0.6
    stream = rgpr.Batch(np.broadcast_to(sites, (40, 10, 2)), y)
    result = rgpr.simulate(Dense().model, stream, targets=sites, policy=policies.Adaptive(90))
    assert result.monitor.set_aside[20, 3] and not result.monitor.set_aside[24:].any()
    np.testing.assert_allclose(result.mean[24:, 3], 0.6, atol=0.05)


def test_slow_drift_is_followed_better_than_by_a_fixed_window():
    drifting = [scenario_of(key, 1.0, 100) for key in KEYS]
    errors = [np.mean([f(s)[1][SHIFT:].mean() for s in drifting]) for f in (adaptive, fixed)]
    assert errors[0] < 0.8 * errors[1]


@pytest.mark.parametrize("misstatement", [1 / 3, 3.0])
def test_a_wrong_noise_variance_is_reported_and_neither_raises_nor_hides_alarms(misstatement):
    results = [adaptive(scenario_of(key, 1.0), noise=1e-4 * misstatement)[0] for key in KEYS]
    assert np.mean([result.alarm[:SHIFT] for result in results]) < 0.01
    assert all(result.alarm[SHIFT] for result in results)
    scales = [result.monitor.noise_scale[-1] for result in results]
    assert np.mean(scales) == pytest.approx(1 / misstatement, rel=0.2)


@pytest.mark.slow
def test_single_readings_of_two_outputs_add_up_to_an_alarm_and_a_warning_in_float32():
    stream = random_batch(np.random.default_rng(2), 700, 1, noise=3e-4, outputs=2)
    y = stream.y.at[600:].add(0.07).at[::7, :, 1].set(np.nan)
    stream = jax.tree.map(np.float32, rgpr.Batch(stream.x, y))
    with pytest.warns(UserWarning, match="times the stated noise variance"):
        result = rgpr.simulate(Dense(variance=1.0).model, stream, policy=policies.Adaptive(90))
    # While the window fills, this field is rougher than the prior expects.
    assert 500 <= np.flatnonzero(result.alarm[100:])[0] < 520
    assert not result.monitor.set_aside[100:600].any()
