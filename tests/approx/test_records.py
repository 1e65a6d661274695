"""What `fit` and `predict` promise for any method and any record."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from threadpoolctl import ThreadpoolController

from rgpr import approx

METHODS = [approx.Vecchia(), approx.TempGP(), approx.TwinGP(), approx.LocalGP()]
every_method = pytest.mark.parametrize("method", METHODS, ids=lambda m: type(m).__name__)


def record(rows, seed=0):
    """Inputs that wander slowly, a smooth f, and noise of variance 0.1 that mostly persists."""
    shocks = np.random.default_rng(seed).normal(size=(4, rows))
    first, second, drift = lfilter([0.19**0.5], [1, -0.9], shocks[:3])
    f = np.sin(2 * first) + second / 2
    return np.c_[first, second], f + 0.3 * drift + 0.1 * shocks[3], np.arange(rows)


X, Y, TIME = record(900)
TEST = np.random.default_rng(1).random(900) < 0.2


def held_out(method, x=X, y=Y, time=TIME, order=slice(None), **options):
    train = (column[~TEST][order] for column in (x, y, time))
    fitted = approx.fit(method, next(train), next(train), time=next(train), **options)
    return approx.predict(fitted, x[TEST], time=time[TEST], noise=True)


@pytest.mark.slow
@every_method
def test_g_lowers_the_error_and_intervals_are_calibrated(method):
    prediction, alone = held_out(method), held_out(method, temporal="none")
    assert approx.rmse(prediction, Y[TEST]) < 0.7 * approx.rmse(alone, Y[TEST])
    for each in (prediction, alone):
        assert 0.9 < approx.coverage(each, Y[TEST]) < 0.995


@pytest.mark.parametrize(("temporal", "thinning"), [("local", 3), ("input", 1)])
@pytest.mark.slow
def test_the_papers_other_uses_of_time(temporal, thinning):
    prediction, alone = (
        held_out(METHODS[0], temporal=t, thinning=thinning) for t in (temporal, "none")
    )
    assert approx.rmse(prediction, Y[TEST]) < 0.85 * approx.rmse(alone, Y[TEST])


@every_method
@pytest.mark.slow
def test_units_row_order_dates_and_constant_columns_change_nothing(method):
    x = np.c_[X * [1e6, 1e-3] + [4e6, 1], np.full(900, 7.0)]
    dates = np.datetime64("2024-01-01") + TIME * np.timedelta64(10, "m")
    order = np.random.default_rng(2).permutation(np.sum(~TEST))
    found, expected = held_out(method, x, 1000 * Y - 5, dates, order), held_out(method)
    np.testing.assert_allclose((found.mean + 5) / 1000, expected.mean, atol=1e-5)
    np.testing.assert_allclose(found.variance / 1e6, expected.variance, rtol=1e-3)


@every_method
@pytest.mark.parametrize("rows", [1, 5])
def test_fewer_rows_than_neighbours(method, rows):
    fitted = approx.fit(method, X[:rows], Y[:rows], time=TIME[:rows])
    prediction = approx.predict(fitted, X[:8], time=TIME[:8], noise=True)
    assert np.abs(prediction.mean[:rows] - Y[:rows]).max() <= np.ptp(Y[:rows]) + 1e-9
    assert np.all(prediction.variance > 0)


@pytest.mark.slow
@every_method
def test_repeated_rows_gaps_nan_readings_and_a_saved_copy(method, tmp_path):
    x, y, time = (np.r_[column, column[:40]] for column in (X, Y, TIME + 10**6 * (TIME > 500)))
    x[100:130], y[100:130] = np.nan, np.nan
    fitted = approx.fit(method, pd.DataFrame(x), pd.Series(y), time=time)
    assert fitted.dropped == 30
    prediction = approx.predict(fitted, X[100:130], time=TIME[100:130], noise=True)
    assert approx.rmse(prediction, Y[100:130]) < 0.6 * Y.std()
    approx.save(tmp_path / "model", fitted)
    again = approx.predict(approx.load(tmp_path / "model"), X[100:130], time=TIME[100:130])
    np.testing.assert_array_equal(again.mean, prediction.mean)
    assert np.all(again.variance < prediction.variance)


@pytest.mark.slow
def test_the_key_decides_and_jax_precision_does_not(capsys):
    def mean(seed, **options):
        return held_out(approx.TwinGP(), key=jax.random.key(seed), **options).mean

    with jax.enable_x64(False):
        first = mean(1, progress=True)
    assert "Fitting f" in capsys.readouterr().err
    assert np.array_equal(first, mean(1)) and not np.array_equal(first, mean(2))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"method": approx.Vecchia}, "method must be"),
        ({"x": np.where(TIME[:, None] == 7, np.nan, X)}, "x is missing.*row 7"),
        ({"x": np.full((900, 1), "a")}, "real numbers"),
        ({"x": np.zeros((900, 201))}, "limit is 200"),
        ({"y": Y[:-1]}, "each of the 900 rows"),
        ({"y": np.where(TIME == 3, np.inf, Y)}, "infinite in row 3"),
        ({"y": Y * np.nan}, "no readings"),
        ({"time": TIME * np.nan}, "time is missing"),
        ({"thinning": 0}, "thinning must be"),
        ({"temporal": "input"}, "needs time"),
        ({"key": 3}, "JAX key"),
    ],
)
def test_bad_input_names_its_cause(change, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        approx.fit(**{"method": METHODS[0], "x": X, "y": Y} | change)


def test_bad_points_name_their_cause():
    fitted = approx.fit(METHODS[0], X, Y, time=TIME)
    with pytest.raises(ValueError, match="1 columns, but the model was fitted with 2"):
        approx.predict(fitted, X[:, :1])
    with pytest.raises(TypeError, match="holds dates"):
        approx.predict(fitted, X[:1], time=[np.datetime64("2024-01-01")])
    assert approx.predict(fitted, X[:0], time=TIME[:0]).mean.shape == (0,)


def test_thinning_rescues_the_future_of_turbine_5(data_dir):
    table = pd.read_csv(data_dir / "wind/wt5.csv.gz")
    direction = np.radians(table.pop("D"))
    x, y = np.c_[table.iloc[:, 1:-1], np.sin(direction), np.cos(direction)], table.iloc[:, -1]
    known = int(0.7 * len(y))
    thinned, plain = (
        approx.predict(
            approx.fit(METHODS[0], x[:known], y[:known], thinning=t), x[known:], noise=True
        )
        for t in ("auto", 1)
    )
    assert approx.rmse(thinned, y[known:]) <= 8.40 < 10 < approx.rmse(plain, y[known:])
    assert 0.92 <= approx.coverage(thinned, y[known:]) <= 0.97


def test_blas_has_one_thread_during_a_fit_and_its_own_number_afterwards():
    def threads():
        return {pool["num_threads"] for pool in blas.info()}

    class Watched(approx.Vecchia):
        def learn(self, *arguments):
            during.append(threads())
            return super().learn(*arguments)

    blas, during = ThreadpoolController().select(user_api="blas"), []
    with blas.limit(limits=2):
        before = threads()
        approx.fit(Watched(), X[:5], Y[:5])
        assert threads() == before
    assert 1 in during[0]
