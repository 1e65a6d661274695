"""A failure never looks like a result, and extreme arguments get the right answer or none."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dense import GRID, Dense, assert_field, part, random_batch, rows_of

import rgpr
from rgpr import Status, policies

TIMED = Dense(timescale=1.0)
BATCH = random_batch(np.random.default_rng(3), 20, time=np.zeros(20), noise_variance=1e-4)
SINGULAR = rgpr.Batch(np.full((20, 2), 0.5), np.ones(20), None, np.ones(20), 1e-40)
STREAM = random_batch(np.random.default_rng(0), 6, 5, time=np.arange(6.0))
append = jax.jit(rgpr.append)


def empty(dense=TIMED):
    return rgpr.init(dense.model, 30, GRID)


def test_a_window_that_failed_has_no_likelihood_until_it_has_moved_on():
    failed = append(empty(), SINGULAR)
    assert failed.status == Status.FACTORISATION_FAILED
    assert np.isnan(rgpr.predict(failed).mean).all()
    recovered = append(failed, BATCH)
    assert recovered.status == Status.OK
    assert_field(rgpr.predict(recovered), TIMED.predict(rows_of(BATCH), GRID))
    for window in (failed, recovered):
        assert rgpr.log_marginal_likelihood(window) == -np.inf
        assert np.isnan(rgpr.leave_one_out(window).mean).all()
    moved_on = append(append(recovered, BATCH), BATCH)
    wanted = TIMED.log_score([], (2 * rows_of(BATCH))[-30:])
    assert rgpr.log_marginal_likelihood(moved_on) == pytest.approx(wanted)


def test_a_model_out_of_range_gives_no_numbers():
    window = jax.jit(lambda scale: empty(Dense(lengthscale=scale, timescale=1.0)))(-0.2)
    window = append(window, BATCH)
    assert rgpr.log_marginal_likelihood(window) == -np.inf
    assert np.isnan(rgpr.predict(window).variance).all() and np.isnan(rgpr.covariance(window)).all()


def test_a_failed_refit_does_not_pass_the_old_likelihood_off_as_its_own():
    window = append(empty(), BATCH)
    kept = jax.jit(lambda noise: rgpr.refit(window, Dense(noise=noise, timescale=1.0).model))(-1.0)
    assert rgpr.log_marginal_likelihood(kept) == -np.inf


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit, jax.grad])
@pytest.mark.parametrize("where", [lambda w: w.model.noise_variance, lambda w: w.model])
def test_a_model_cannot_be_edited_in_place(transform, where):
    with pytest.raises(ValueError, match="rgpr.refit"):
        transform(lambda noise: eqx.tree_at(where, empty(), noise).time)(0.5)


def test_a_replaced_policy_takes_charge_at_once():
    state = rgpr.start(append(empty(), BATCH), policies.Fixed(30))
    state = eqx.tree_at(lambda s: s.policy, state, policies.Fixed(7))
    _, report = rgpr.step(state, part(STREAM, 0))
    rows = rows_of(BATCH) + rows_of(part(STREAM, 0))
    assert report.status == Status.OK
    assert_field(report, TIMED.predict(rows[-7:], GRID))


def test_recent_lets_go_of_a_large_batch_in_one_step():
    state = rgpr.start(append(empty(), BATCH), policies.Recent(3))
    run = rgpr.simulate(state, STREAM, route="steps")
    assert run.size.tolist() == [25, 30, 15, 15, 15, 15] and not run.status.any()
    for t in (2, 5):
        rows = sum((rows_of(part(STREAM, s)) for s in range(t - 2, t + 1)), [])
        assert_field(rgpr.Field(run.mean[t], run.variance[t]), TIMED.predict(rows, GRID, t))


@pytest.mark.parametrize("route", ["steps", "blocks"])
def test_a_window_too_small_for_its_policy_says_so(route):
    with pytest.warns(UserWarning, match="raise the capacity"):
        run = rgpr.simulate(
            TIMED.model, STREAM, policy=policies.Recent(4), capacity=12, route=route
        )
    assert run.status.tolist() == [0, 0, *4 * [Status.CUT_SHORT]]
    assert run.size.tolist() == [5, 10, 12, 12, 12, 12] and np.isfinite(run.log_score).all()


@pytest.mark.parametrize("time", [np.inf, -np.inf, 1e300, -1e300])
def test_infinitely_far_in_time_lies_the_prior(time):
    window = append(empty(), BATCH)
    mean, joint = TIMED.posterior([], GRID)
    for points in (None, GRID):
        assert_field(rgpr.predict(window, points, time=time), (mean, np.diag(joint)))
    np.testing.assert_allclose(rgpr.covariance(window, time=np.full(25, time)), joint, atol=1e-12)
    with pytest.raises(ValueError, match="NaN"):
        rgpr.predict(window, time=np.nan)


@pytest.mark.parametrize("kind", [rgpr.kernels.Matern32, rgpr.kernels.Matern52])
def test_a_kernel_is_zero_at_distances_that_overflow(kind):
    assert kind()(jnp.zeros(1), jnp.full(1, 1e200)) == 0


def test_huge_counts_do_not_wrap():
    window = append(empty(), BATCH)
    for index in (2**32, -(2**32), 10**30, np.uint64(2**63)):
        with pytest.raises(ValueError, match="no reading at that index"):
            rgpr.retract(window, index)
    assert jax.jit(rgpr.discard)(window, np.uint64(2**63 + 1)).size == 0
    assert rgpr.start(window, policies.Recent(2**32)).window.size == 20
    with pytest.raises(ValueError, match="lower the count"):
        rgpr.sample(window, key=jax.random.key(0), count=10**12)


def test_a_traced_lead_out_of_range_is_refused():
    state = rgpr.start(append(empty(), BATCH), policies.Recent(3))

    @jax.jit
    def outcome(lead):
        run = rgpr.simulate(state, STREAM, lead=lead, route="steps", save="status")
        return run.status, run.state.window.status, run.state.window.size

    for lead in (-1.0, np.nan, np.inf):
        statuses, last, size = outcome(lead)
        assert {*statuses.tolist(), last.item()} == {Status.INVALID_PARAMETER} and size == 20
    assert not outcome(1.0)[0].any()
