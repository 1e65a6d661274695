import numpy as np
import pytest
from scipy.signal import lfilter

from rgpr import approx, online

SHOCKS = np.random.default_rng(0).normal(size=(3, 2400))
X, DRIFT = lfilter([0.6], [1, -0.8], SHOCKS[:2])
Y, TIME = np.sin(X) + 0.3 * DRIFT + 0.05 * SHOCKS[2], np.arange(2400)


@pytest.fixture(scope="module")
def fitted():
    return approx.fit(approx.Vecchia(), X[:1200], Y[:1200], time=TIME[:1200])


def forecast(fitted, y=Y, rows=slice(1200, None), **options):
    return online.forecast(fitted, X[rows], y[rows], time=TIME[rows], **options)


@pytest.mark.slow
def test_it_is_nearly_as_good_as_knowing_the_process(fitted):
    found = forecast(fitted)
    informed = np.sin(X[1200:]) + 0.8 * (Y - np.sin(X))[1199:-1]
    assert approx.rmse(found, Y[1200:]) < 1.08 * np.std(Y[1200:] - informed)
    assert 0.92 < approx.coverage(found, Y[1200:]) < 0.98
    assert not found.alarm.any()


def test_a_loss_raises_an_alarm_and_changes_no_earlier_forecast(fitted):
    healthy, faulty = forecast(fitted), forecast(fitted, Y - 0.4 * (TIME >= 1800))
    np.testing.assert_array_equal(faulty.mean[:601], healthy.mean[:601])
    assert 600 < np.flatnonzero(faulty.alarm)[0] < 950


def test_a_saved_state_resumes_and_missing_readings_are_forecast(fitted, tmp_path):
    y = np.where(TIME % 7 == 0, np.nan, Y - 0.4 * (TIME >= 1790))
    first = forecast(fitted, y, slice(1200, 1800))
    online.save(tmp_path / "state.npz", first.state)
    second = forecast(fitted, y, slice(1800, None), state=online.load(tmp_path / "state.npz"))
    whole = forecast(fitted, y)
    assert np.isfinite(whole.mean).all() and whole.alarm.any()
    for name in ("mean", "variance", "alarm"):
        joined = np.r_[getattr(first, name), getattr(second, name)]
        np.testing.assert_allclose(joined, getattr(whole, name), atol=1e-9)


def test_mistakes_name_their_cause(fitted):
    with pytest.raises(ValueError, match="time order"):
        forecast(fitted, rows=[1300, 1299])
    with pytest.raises(ValueError, match="has seen one at 2399"):
        forecast(fitted, rows=[2398], state=forecast(fitted).state)
    with pytest.raises(ValueError, match="below 1 / period"):
        forecast(fitted, period=100, false_alarm_rate=0.1)
    with pytest.raises(ValueError, match="fitted with time"):
        forecast(approx.fit(approx.Vecchia(), X[:1200], Y[:1200]))


@pytest.mark.parametrize("loss", [0.5, 5, 5000])
def test_a_lasting_change_of_any_size_raises_one_alarm_and_its_repair_none(fitted, loss):
    found = forecast(fitted, Y - loss * ((TIME >= 1500) & (TIME < 2000)))
    (change,) = found.changes
    assert abs(change.since - 1500) < 80 and change.upper < 0


@pytest.mark.slow
def test_it_learns_that_a_noisy_input_overstates_each_jump():
    random = np.random.default_rng(1)
    true = lfilter([0.14], [1, -0.99], random.normal(size=2400))
    x, y = true + 0.2 * random.normal(size=2400), true + 0.1 * random.normal(size=2400)
    fitted = approx.fit(approx.Vecchia(), x[:1200], y[:1200], time=TIME[:1200], thinning=10)
    found = online.forecast(fitted, x[1200:], y[1200:], time=TIME[1200:])
    assert approx.rmse(found, y[1200:]) < 0.85 * np.std(y - x)
