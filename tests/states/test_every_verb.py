"""Every verb, on every kind of state and in both precisions, against a dense Gaussian process."""

import types

import jax
import numpy as np
import pytest
from dense import part
from drawn_models import STATIONS, STEPS, Process
from scipy.stats import multivariate_normal

import rgpr
from rgpr import policies

ROOM = STEPS * STATIONS
# With these settings each kind of state is exact.
POLICIES = {
    "window": lambda: policies.Fixed(ROOM),
    "network": lambda: policies.Stations(STATIONS + 1, learn=False, false_alarm_rate=None),
    "atlas": lambda: policies.Nearby(64, ROOM, regional=False, false_alarm_rate=None),
}
TOLERANCES = {"float64": 1e-7, "float32": 5e-3}
DETERMINED = 3  # By this step the readings determine every trend.
# The quick run has a window and a network, in float64. Each case has a model of its own.
CASES = [
    pytest.param(
        (kind, dtype, 6 * turn + 2 * i + j),
        id=f"{kind}-{dtype}-{turn}",
        marks=[pytest.mark.slow] * (turn > 0 or j > 0 or kind == "atlas"),
    )
    for turn in range(4)
    for i, kind in enumerate(POLICIES)
    for j, dtype in enumerate(TOLERANCES)
]


def at(x, time):
    return np.c_[x, np.broadcast_to(time, len(x))]


def without(rows, left_out):
    return tuple(np.delete(column, left_out, axis=0) for column in rows)


@pytest.mark.parametrize("drawn", CASES)
def test_every_verb_agrees_with_a_dense_process(drawn, tmp_path):
    kind, dtype, number = drawn
    process, random = Process.drawn(number), np.random.default_rng(number)
    print(process)

    def close(found, wanted, slack=1):
        tolerance = slack * TOLERANCES[dtype]
        np.testing.assert_allclose(found, wanted, rtol=tolerance, atol=tolerance, equal_nan=False)

    with jax.enable_x64(dtype == "float64"):
        stream = process.stream(random)
        rows = process.rows(stream)
        points = np.r_[process.places(random, 4), rows[0][:1, :-1]]
        case = types.SimpleNamespace(process=process, stream=stream, rows=rows, points=points)
        case.kind, case.close = kind, close
        case.policy, case.now = POLICIES[kind](), rows[0][:, -1].max()
        run = rgpr.simulate(process.model, stream, targets=points, policy=case.policy)
        assert run.mean.dtype == dtype and not run.status.any()
        check_run(case, run)
        for check in (check_queries, check_diagnostics, check_updates, check_slope):
            check(case, run.state.window)
        check_stepping_on(case, tmp_path / "state.npz")
        check_leaving_stations_out(case)


def check_map(case, window, rows, process=None):
    mean, covariance = (process or case.process).posterior(rows, at(case.points, case.now))
    field = rgpr.predict(window, time=case.now)
    case.close(field.mean, mean)
    case.close(field.variance, np.diag(covariance))


def check_run(case, run):
    process, stream = case.process, case.stream
    for step in range(DETERMINED, STEPS):
        before, held = (process.rows(stream, slice(end)) for end in (step, step + 1))
        mean, covariance = process.posterior(held, at(case.points, held[0][:, -1].max()))
        case.close(run.mean[step], mean)
        case.close(run.variance[step], np.diag(covariance))
        assert run.size[step] == len(held[1])

        new, y, noise = process.rows(stream, step)
        mean, covariance = process.posterior(before, new)
        counted = ~np.isnan(run.forecast.mean[step])
        case.close(run.forecast.mean[step][counted], mean)
        case.close(run.forecast.variance[step][counted], np.diag(covariance) + noise)
        wanted = multivariate_normal(mean, covariance + np.diag(noise)).logpdf(y)
        case.close(run.log_score[step], wanted, slack=4)


def check_queries(case, window):
    process, points = case.process, case.points
    times = case.now + np.array([0, 0.5, 0.5, 7, 1.5])
    mean, covariance = process.posterior(case.rows, at(points, times))
    field = rgpr.predict(window, points, time=times, noise=True)
    case.close(field.mean, mean)
    case.close(field.variance, np.diag(covariance) + process.noise)
    case.close(rgpr.covariance(window, points, time=times), covariance)

    draws = rgpr.sample(window, points, time=times, key=jax.random.key(0), count=20_000)
    sd = np.diag(covariance) ** 0.5
    standard = (np.asarray(draws) - mean) / sd
    second = standard.T @ standard / len(draws)
    np.testing.assert_allclose(second, covariance / np.outer(sd, sd), atol=0.05)

    shares = np.arange(1, 6) / 15
    mean, covariance = process.posterior(case.rows, at(points, case.now + 1))
    region = rgpr.region_mean(window, points, 3 * shares, time=case.now + 1)
    case.close(region.mean, shares @ mean)
    case.close(region.variance, shares @ covariance @ shares)


def check_diagnostics(case, window):
    process, (x, y, noise) = case.process, case.rows
    held = np.asarray(window.readings.mask)
    case.close(window.readings.y[held], y)
    case.close(window.mean_reading, y.mean())

    each = [process.posterior(without(case.rows, i), x[i : i + 1]) for i in range(len(y))]
    mean, variance = (np.ravel(moment) for moment in zip(*each, strict=True))
    found = rgpr.leave_one_out(window)
    case.close(found.mean[held], mean)
    case.close(found.variance[held], variance + noise)
    assert np.isnan(found.mean[~held]).all()

    altered = process.altered()
    found = [rgpr.log_marginal_likelihood(w) for w in (window, rgpr.refit(window, altered.model))]
    wanted = process.log_likelihood(case.rows), altered.log_likelihood(altered.rows(case.stream))
    case.close(found, wanted, slack=4)


def check_updates(case, window):
    altered = case.process.altered()
    check_map(case, rgpr.refit(window, altered.model), altered.rows(case.stream), altered)
    if isinstance(window, rgpr.Window):
        check_map(case, rgpr.discard(window, 5), without(case.rows, slice(5)))
        check_map(case, rgpr.retract(window, 9), without(case.rows, 9))
    else:
        for verb in (rgpr.discard, rgpr.retract):
            with pytest.raises(TypeError, match="does not work on"):
                verb(window, 1)


def check_slope(case, window):
    """The derivative of a map along the first coordinate, away from the stations."""
    points = case.points[:4]
    along = np.zeros_like(points) + np.eye(points.shape[1])[0]
    _, slope = jax.jvp(lambda x: rgpr.predict(window, x), (points,), (along,))
    above, below = (
        case.process.posterior(case.rows, at(points + step * along, case.now))
        for step in (1e-5, -1e-5)
    )
    case.close(slope.mean, (above[0] - below[0]) / 2e-5, slack=10)
    case.close(slope.variance, np.diag(above[1] - below[1]) / 2e-5, slack=10)


def check_stepping_on(case, path):
    """Half by `append`, and after saving and loading the rest by `step`."""
    model = case.process.model
    window = rgpr.init(
        model, ROOM if case.kind == "window" else None, case.points, policy=case.policy
    )
    for step in range(DETERMINED):
        window = rgpr.append(window, part(case.stream, step))
    rgpr.save(path, rgpr.start(window, case.policy))
    state = rgpr.load(path, mean=model.mean if callable(model.mean) else None)
    for step in range(DETERMINED, STEPS):
        state, _ = rgpr.step(state, part(case.stream, step))
    check_map(case, state.window, case.rows)


def check_leaving_stations_out(case):
    process, stream = case.process, case.stream
    found = rgpr.leave_station_out(process.model, stream, policy=case.policy)
    counted, held = ~np.isnan(found.mean[-1]), case.rows[0]
    for i, (point, _, noise) in enumerate(zip(*process.rows(stream, -1), strict=True)):
        unseen = np.all(held[:, :-1] == point[:-1], axis=1)
        unseen |= (held[:, -1] > point[-1]) & (case.kind == "network")
        mean, variance = process.posterior(without(case.rows, unseen), point[None])
        case.close(found.mean[-1][counted][i], mean.item())
        case.close(found.variance[-1][counted][i], variance.item() + noise)
