import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dense import GRID, Dense, assert_field, part, random_batch, rows_of
from hypothesis import given, settings
from hypothesis import strategies as st

import rgpr
from rgpr import Status, kernels, solvers

traces = []


@jax.jit
def operate(window, batch, count, index):
    traces.append(window.capacity)
    window = rgpr.retract(rgpr.append(rgpr.discard(window, count), batch), index)
    return window, rgpr.predict(window)


@pytest.mark.parametrize(
    ("solver", "dtype", "dense", "tolerance"),
    [
        pytest.param(
            solvers.SquareRoot(),
            np.float64,
            Dense(mean=0.2, timescale=30.0),
            1e-9,
            marks=pytest.mark.quick,
        ),
        (solvers.SquareRoot(), np.float32, Dense(), 2e-3),
        (solvers.ExplicitInverse(), np.float64, Dense(noise=1e-2), 1e-9),
        (solvers.ExplicitInverse(), np.float32, Dense(noise=1e-1), 2e-3),
    ],
)
@settings(max_examples=25)
@given(
    seed=st.integers(0, 2**31),
    operations=st.lists(
        st.tuples(
            st.sampled_from([0, 0, 0, 1, 5, 17, 99]), st.floats(0.01, 2), st.integers(-60, 60)
        ),
        min_size=5,
        max_size=25,
    ),
)
def test_any_sequence_of_operations_matches_a_dense_refit(
    solver, dtype, dense, tolerance, seed, operations
):
    rng, rows, compilations = np.random.default_rng(seed), [], len(traces)
    window = rgpr.init(dense.model, 23, GRID, solver=solver, dtype=dtype)
    for time, (count, missing, index) in enumerate(operations):
        batch = random_batch(rng, 7, missing=missing, noise=dense.noise, time=float(time))
        window, field = operate(window, batch, count, index)
        rows = (rows[count:] + rows_of(batch))[-23:]
        found = -len(rows) <= index < len(rows)
        if found:
            del rows[index]
        # In float32 the paper's solver inverts afresh, and says so.
        afresh = (solver, dtype) == (solvers.ExplicitInverse(), np.float32)
        if not (afresh and found and window.status == Status.REFINEMENT_FAILED):
            assert window.status == (Status.OK if found else Status.NO_SUCH_READING)
        assert window.size == len(rows) and field.mean.dtype == dtype
        assert_field(field, dense.predict(rows, GRID, time), tolerance)
    held = [row["y"] for row in rows_of(window.readings)]
    np.testing.assert_allclose(held, [row["y"] for row in rows], rtol=1e-6)
    assert len(traces) - compilations <= 1


def filled(dense, batch, capacity=30, **options):
    return rgpr.append(rgpr.init(dense.model, capacity, GRID, **options), batch)


@pytest.mark.parametrize(("rows", "capacity"), [(0, 30), (20, 30), (20, 300), (70, 30), (3, 1)])
def test_any_batch_size_and_spare_capacity(rows, capacity):
    batch = random_batch(np.random.default_rng(0), rows, missing=0.2)
    window, expected = filled(Dense(), batch, capacity), rows_of(batch)[-capacity:]
    assert_field(rgpr.predict(window), Dense().predict(expected, GRID))
    mean, variance = Dense().predict(expected, GRID[:3])
    assert_field(rgpr.predict(window, GRID[:3], noise=True), (mean, variance + 1e-4))


def test_discard_with_a_plain_count():
    batch = random_batch(np.random.default_rng(0), 20)
    window = filled(Dense(), batch)
    for count in (5, 50):
        expected = Dense().predict(rows_of(batch)[count:], GRID)
        assert_field(rgpr.predict(rgpr.discard(window, count)), expected)


def test_many_points_are_taken_in_chunks():
    rng = np.random.default_rng(0)
    batch, points = random_batch(rng, 20), rng.random((150_001, 2))
    field = part(rgpr.predict(filled(Dense(), batch), points), slice(None, None, 1000))
    assert_field(field, Dense().predict(rows_of(batch), points[::1000]))


def test_repeated_sites_in_utm_metres_with_a_linear_trend():
    rng, rows, corner = np.random.default_rng(1), [], np.array([4.5e5, 5.4e6])
    dense, sites = Dense(lengthscale=220.0, trend="linear"), 1000 * rng.random((8, 2))
    window = rgpr.init(dense.model, 30, corner + 1000 * GRID)
    for _ in range(12):
        x = sites[rng.integers(8, size=7)]
        y = np.sin(x[:, 0] / 200) + 0.01 * rng.normal(size=7)
        window = rgpr.append(window, rgpr.Batch(corner + x, y))
        rows += rows_of(rgpr.Batch(x, y))
    assert_field(rgpr.predict(window), dense.predict(rows[-30:], 1000 * GRID))


@pytest.mark.parametrize(("noise", "tolerance"), [(1e-4, 1e-9), (1e-8, 1e-5)])
def test_accuracy_holds_while_two_regimes_share_the_window(noise, tolerance):
    stream, rows = rgpr.scenarios.regime_shift(jax.random.key(0), 36).stream, []
    window = rgpr.init(Dense(noise=noise).model, 90, GRID)
    for t in range(36):
        window = rgpr.append(window, part(stream, t))
        rows = (rows + rows_of(part(stream, t)))[-90:]
        assert_field(rgpr.predict(window), Dense(noise=noise).predict(rows, GRID), tolerance)


def test_a_wild_reading_leaves_no_trace():
    rng = np.random.default_rng(2)
    first, second = random_batch(rng, 20), random_batch(rng, 20)
    window = rgpr.append(filled(Dense(), rgpr.Batch(first.x, first.y.at[3].set(1e30))), second)
    expected = Dense().predict((rows_of(first) + rows_of(second))[-30:], GRID)
    assert_field(rgpr.predict(window), expected)


@pytest.mark.parametrize(
    ("column", "index", "value", "status"),
    [
        ("x", (2, 0), np.nan, Status.NON_FINITE_COORDINATE),
        ("time", 2, np.inf, Status.NON_FINITE_COORDINATE),
        ("y", 4, -np.inf, Status.INFINITE_READING),
        ("noise_variance", 1, 0.0, Status.INVALID_NOISE),
        ("noise_variance", slice(None), 1e-40, Status.FACTORISATION_FAILED),
    ],
)
def test_a_bad_batch_raises_or_sets_a_status_and_changes_nothing(column, index, value, status):
    good = random_batch(np.random.default_rng(3), 20, time=np.zeros(20), noise_variance=1e-4)
    window = filled(Dense(timescale=1.0), good)
    columns = {"x": np.full((20, 2), 0.5), "y": np.ones(20), "time": np.ones(20)}
    columns["noise_variance"] = np.ones(20)
    columns[column][index] = value
    with pytest.raises(ValueError, match=status.message):
        rgpr.append(window, rgpr.Batch(**columns))
    after = jax.jit(rgpr.append)(window, rgpr.Batch(**columns))
    assert (after.status, after.size, after.time) == (status, 20, 0)
    jax.tree.map(np.testing.assert_array_equal, rgpr.predict(after), rgpr.predict(window))
    expected = Dense(timescale=1.0).predict((2 * rows_of(good))[-30:], GRID)
    assert_field(rgpr.predict(rgpr.append(after, good)), expected)


def test_refit_puts_new_parameters_into_a_live_window():
    rng, new = np.random.default_rng(4), Dense(0.5, 0.3, 1e-2, mean=0.1)
    first, second = random_batch(rng, 20), random_batch(rng, 20)
    window = rgpr.refit(filled(Dense(), first), new.model)
    assert_field(rgpr.predict(window), new.predict(rows_of(first), GRID))
    expected = new.predict((rows_of(first) + rows_of(second))[-30:], GRID)
    assert_field(rgpr.predict(rgpr.append(window, second)), expected)

    kept = jax.jit(lambda noise: rgpr.refit(window, Dense(noise=noise).model))(-1.0)
    assert kept.status == Status.INVALID_PARAMETER
    assert_field(rgpr.predict(kept), new.predict(rows_of(first), GRID))


@pytest.mark.slow
def test_a_mean_function_can_be_carried_through_a_scan():
    stream = random_batch(np.random.default_rng(5), 3, 8)
    model = rgpr.Model(Dense().model.kernel, 1e-4, mean=lambda x: 2 * x[0])
    window, _ = jax.lax.scan(
        lambda w, b: (rgpr.append(w, b), 0), rgpr.init(model, 30, GRID), stream
    )
    x = stream.x.reshape(-1, 2)
    mean, variance = Dense().predict(rows_of(rgpr.Batch(x, stream.y.ravel() - 2 * x[:, 0])), GRID)
    assert_field(rgpr.predict(window), (mean + 2 * GRID[:, 0], variance))


MODEL = Dense().model
X, Y = np.zeros((4, 2)), np.zeros(4)


def empty(model=MODEL):
    return rgpr.init(model, 5, dim=2)


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        (lambda: rgpr.Model(MODEL.kernel, 0.0), "noise_variance must be positive"),
        (lambda: rgpr.Model(MODEL.kernel, 1.0, timescale=-1), "timescale must be positive"),
        (lambda: rgpr.Model(MODEL.kernel, 1.0, mean=np.nan), "mean must be finite"),
        (lambda: rgpr.Model(kernels.Matern32, 1.0), "kernel must be"),
        (lambda: rgpr.Model(MODEL.kernel, 1.0, trend="cubic"), "trend must be"),
        (lambda: rgpr.Batch(Y, Y), r"x must have shape \(k, D\)"),
        (lambda: rgpr.Batch(X, Y[:3]), "y has shape"),
        (lambda: rgpr.Batch(X, Y, mask=[True]), "mask has shape"),
        (lambda: rgpr.Batch(X, Y, time=np.timedelta64(1, "D")), "time must be numeric"),
        (lambda: rgpr.init(MODEL, 0, X), "capacity must be at least 1"),
        (lambda: rgpr.init(MODEL, 10**6, X), "past the limit"),
        (lambda: rgpr.init(MODEL, 5), "give targets"),
        (lambda: rgpr.init(MODEL, 5, X + np.nan), "targets must be finite"),
        (lambda: empty(rgpr.Model(kernels.Matern32(1, [1, 1, 1]), 1.0)), "lengthscale has shape"),
        (lambda: empty(rgpr.Model(MODEL.kernel, [1.0, 2.0])), "noise_variance must be one number"),
        (lambda: rgpr.append(empty(), rgpr.Batch(np.zeros((4, 3)), Y)), "3 coordinates"),
        (lambda: rgpr.append(empty(), rgpr.Batch(X, X)), "outputs="),
        (lambda: rgpr.append(empty(Dense(timescale=1).model), rgpr.Batch(X, Y)), "needs a time"),
        (lambda: rgpr.discard(empty(), -1), "count must be at least 0"),
        (lambda: rgpr.discard(empty(), 1.5), "whole number"),
        (lambda: rgpr.predict(empty()), "no targets"),
        (lambda: rgpr.predict(empty(), Y), r"points must have shape \(M, 2\)"),
        (lambda: rgpr.covariance(empty(), jnp.zeros((10**5, 2))), "limited to"),
        (lambda: rgpr.policies.Misfit(9, 5), "must not exceed"),
        (lambda: rgpr.policies.Fixed(0), "size must be at least 1"),
        (lambda: rgpr.policies.Adaptive(9, 1.0), "below 1"),
    ],
)
def test_mistakes_name_their_cause(mistake, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        mistake()


def test_importing_is_light_and_changes_no_setting():
    script = """
import sys, jax
before = dict(jax.config.values)
import rgpr, rgpr.approx
assert all(jax.config.values[name] == value for name, value in before.items())
assert not {"pandas", "xarray", "matplotlib"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-9), (np.float32, 2e-3)])
@pytest.mark.slow
def test_a_large_window_of_repeated_sites(dtype, tolerance):
    stream = random_batch(np.random.default_rng(6), 45, 10)
    x, y = (np.repeat(column, 3, axis=1) for column in (stream.x, stream.y))
    window = rgpr.init(Dense().model, 600, GRID, dtype=dtype)
    for batch in zip(x, y, strict=True):
        window = rgpr.append(window, rgpr.Batch(*batch))
    rows = rows_of(rgpr.Batch(x.reshape(-1, 2), y.ravel()))[-600:]
    assert_field(rgpr.predict(window), Dense().predict(rows, GRID), tolerance)
