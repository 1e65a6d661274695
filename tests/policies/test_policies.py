"""Any policy, on either solver and in either precision, maps what its reports say that it holds."""

import jax
import numpy as np
import pytest
from dense import GRID, Dense, assert_field, random_batch, rows_of
from hypothesis import given, settings
from hypothesis import strategies as st

import rgpr
from rgpr import policies, solvers

POLICIES = {
    "Fixed": policies.Fixed(17),
    "Recent": policies.Recent(4),
    "Misfit": policies.Misfit(8, 20),
    "Adaptive": policies.Adaptive(20, 1e-2),
}


@pytest.mark.parametrize("name", POLICIES)
@pytest.mark.parametrize(
    ("solver", "dtype", "tolerance"),
    [
        (solvers.SquareRoot(), np.float64, 1e-9),
        pytest.param(solvers.SquareRoot(), np.float32, 2e-3, marks=pytest.mark.slow),
        pytest.param(solvers.ExplicitInverse(), np.float64, 1e-8, marks=pytest.mark.slow),
        pytest.param(solvers.ExplicitInverse(), np.float32, 2e-2, marks=pytest.mark.slow),
    ],
    ids=["root-64", "root-32", "inverse-64", "inverse-32"],
)
@settings(max_examples=10)
@given(
    seed=st.integers(0, 2**31),
    steps=st.lists(
        st.tuples(st.floats(0.01, 2), st.sampled_from([0, 0, 0, 0.3, 2, np.inf])),
        min_size=8,
        max_size=25,
    ),
)
def test_any_run_matches_a_dense_refit(name, solver, dtype, tolerance, seed, steps):
    rng, dense = np.random.default_rng(seed), Dense(noise=1e-2)
    state = rgpr.start(rgpr.init(dense.model, 20, GRID, solver=solver, dtype=dtype), POLICIES[name])
    batches, size, clock, alarm = [], 0, 0.0, False
    for missing, shift in steps:
        batch = random_batch(rng, 5, missing=missing, noise=dense.noise)
        batch = rgpr.Batch(batch.x, batch.y + shift, batch.mask)
        state, report = rgpr.step(state, batch)
        report, counted = jax.device_get(report), len(rows_of(batch))
        if np.isinf(shift) and counted:
            assert report.status == rgpr.Status.INFINITE_READING
        else:
            if name == "Adaptive":
                clock -= np.log(float(report.monitor.weight_kept))
                batch = rgpr.Batch(batch.x, batch.y, batch.mask & ~report.monitor.set_aside)
            batches.append([row | {"clock": clock} for row in rows_of(batch)])
            most = {
                "Fixed": 17,
                "Recent": sum(map(len, batches[-4:])),
                "Misfit": max(size - counted, 8) if alarm else 20,
                "Adaptive": 20,
            }
            size, alarm = min(size + len(batches[-1]), most[name]), report.alarm
        rows = sum(batches, [])
        assert report.size == size
        assert_field(report, dense.predict(rows[len(rows) - size :], GRID, clock=clock), tolerance)
