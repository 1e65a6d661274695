"""Arrays and functions as users hold them."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from dense import GRID, Dense, assert_field, random_batch, rows_of

import rgpr
from rgpr import kernels, policies

X = np.zeros((3, 2))
MASKED = np.ma.masked_equal([11, -9999, 12], -9999)


@pytest.mark.parametrize(
    "y",
    [
        MASKED,
        MASKED.astype(np.float32),
        list(MASKED),
        [11, None, 12],
        [11, pd.NA, 12],
        pd.Series([11, None, 12], dtype="Int64"),
        pd.array([11, None, 12], dtype="Float64"),
        pd.DataFrame({"a": pd.array([11, None, 12], dtype="Int64"), "b": [11, np.nan, 12]}),
    ],
)
def test_a_masked_or_missing_reading_is_a_gap(y):
    for found in (rgpr.Batch(X, y).y, rgpr.Batch([X, X], [y, y]).y[1]):
        np.testing.assert_array_equal(found.reshape(3, -1)[:, 0], [11, np.nan, 12])


@pytest.mark.parametrize(
    "mask",
    [pd.array([True, None, False]), np.ma.array([1, 1, 0], bool, mask=[0, 1, 0]), [1, np.nan, 0]],
)
def test_a_missing_mask_is_false(mask):
    assert rgpr.Batch(X, np.ones(3), mask).mask.tolist() == [True, False, False]


def test_masked_targets_and_parameters_are_refused():
    with pytest.raises(ValueError, match="targets must be finite"):
        rgpr.init(Dense().model, 5, MASKED[:, None])
    with pytest.raises(ValueError, match="lengthscale must be positive"):
        kernels.Matern32(1.0, np.ma.masked_equal([1.0, 9.0], 9.0))


DAYS = pd.date_range("2020-01-01", periods=3)


def test_durations_are_refused_with_a_recipe():
    with pytest.raises(TypeError, match="timedelta64"):
        rgpr.Batch(X, np.ones(3), time=DAYS - DAYS[0])
    for duration in (
        np.timedelta64(3, "ns"),
        pd.Timedelta(days=3),
        (DAYS[1] - DAYS[0]).to_pytimedelta(),
    ):
        with pytest.raises(TypeError, match="timedelta64"):
            rgpr.Model(kernels.Matern32(), 0.1, timescale=duration)


@pytest.mark.parametrize(
    "policy", [policies.Fixed(30), policies.Nearby(30, regional=False, false_alarm_rate=None)]
)
def test_named_columns_may_come_in_any_order(policy, tmp_path):
    batch = random_batch(np.random.default_rng(0), 20)
    x, grid = (pd.DataFrame(np.asarray(a), columns=["east", "north"]) for a in (batch.x, GRID))
    back = ["north", "east"]
    window = rgpr.init(Dense().model, 30, grid, policy=policy)
    window = rgpr.append(window, rgpr.Batch(x[back], batch.y))
    rgpr.save(tmp_path / "window", window)
    stream = rgpr.Batch([x[:10][back], x[10:]], batch.y.reshape(2, 10))
    run = rgpr.simulate(Dense().model, stream, targets=grid, policy=policy)
    for held in (window, rgpr.load(tmp_path / "window"), run.state.window):
        for points in (None, grid, grid[back]):
            assert_field(rgpr.predict(held, points), Dense().predict(rows_of(batch), GRID))
    with pytest.raises(ValueError, match="do not match"):
        rgpr.predict(window, grid.set_axis(["north", "up"], axis=1))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("column", ["x", "time"])
def test_float32_warns_when_it_is_too_coarse_for_the_model(column):
    def append(scale):
        model = rgpr.Model(kernels.Matern32(1.0, scale), 1e-4, timescale=1e3 * scale)
        columns = {"x": np.zeros((1, 1)), "time": np.zeros(1)}
        columns[column] += 5.4e6
        rgpr.append(rgpr.init(model, 2, dim=1, dtype=np.float32), rgpr.Batch(y=[1.0], **columns))

    append(500.0)
    with pytest.warns(UserWarning, match="float32 is too coarse"):
        append(2.0)


def test_float32_warns_when_it_rounds_whole_units():
    with jax.enable_x64(False), pytest.warns(UserWarning, match="float32 rounds x"):
        rgpr.Batch([[1_700_000_001], [1_700_000_002]], [1.0, 2.0])


class Polynomial(kernels.Kernel):
    offset: float
    degree: int

    def __call__(self, a, b):
        return (self.offset + a @ b) ** self.degree


def test_a_kernel_with_parts_that_are_no_arrays_stays_readable():
    kernel = kernels.Matern32(1.0, 0.3) + Polynomial(0.5, 2) + np.dot
    model = jax.jit(lambda model: model)(rgpr.Model(kernel, 0.1))
    own = model.kernel.left.right
    assert isinstance(own, Polynomial) and (own.offset, own.degree) == (0.5, 2)
    paths = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(model.kernel)]
    assert paths == [".left.left.variance", ".left.left.lengthscale", ".left.right.offset"]
    edited = eqx.tree_at(lambda m: m.kernel.left.right.offset, model, 1.5)
    assert pickle.loads(pickle.dumps(edited)).kernel.left.right(GRID[0], 0 * GRID[0]) == 1.5**2


def test_such_a_kernel_and_a_plain_mean_survive_a_file(tmp_path):
    def parts(offset):
        return {"kernel": kernels.Matern32(1.0, offset) + Polynomial(offset, 2), "mean": jnp.sum}

    window = rgpr.init(rgpr.Model(noise_variance=0.1, **parts(0.5)), 30, GRID)
    window = rgpr.append(window, random_batch(np.random.default_rng(0), 20))
    rgpr.save(tmp_path / "window", window)
    with pytest.raises(ValueError, match="pass it as kernel="):
        rgpr.load(tmp_path / "window")
    field = rgpr.predict(window)
    for like in (parts(9.0), {"kernel": window.model.kernel, "mean": window.model.mean}):
        loaded = rgpr.load(tmp_path / "window", **like)
        assert loaded.model.kernel.right.offset == 0.5
        assert_field(rgpr.predict(loaded), (field.mean, field.variance))
