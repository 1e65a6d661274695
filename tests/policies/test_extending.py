"""A user's own policy and solver, from public names alone."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dense import GRID, Dense, assert_field, part, random_batch, rows_of

import rgpr
from rgpr import policies, solvers

DENSE = Dense(noise=1e-2)
STREAM = random_batch(np.random.default_rng(0), 9, 5, missing=0.2)


class Sawtooth(policies.Policy):
    """Every third batch keeps two readings and fades. No batch's first row is admitted."""

    size: int = eqx.field(static=True)
    fade: float

    def capacity(self, batch_size):
        return self.size

    def first_memory(self, window):
        return {"count": 0}

    def decide(self, memory, evidence):
        third = memory["count"] % 3 == 2
        return policies.Decision(
            jnp.where(third, 2, self.size),
            admitted=jnp.arange(5) > 0,
            fade=policies.Fade(jnp.where(third, 0, self.fade)),
            memory={"count": memory["count"] + 1},
            monitor=evidence.held.mask.sum(),
        )


class Refit(solvers.Solver):
    def factorise(self, covariance):
        return jax.scipy.linalg.lu_factor(covariance)

    def solve(self, factor, vectors):
        return jax.scipy.linalg.lu_solve(factor, vectors.T).T


class Inverse(solvers.Solver):
    def factorise(self, covariance):
        return jnp.linalg.inv(covariance)

    def solve(self, factor, vectors):
        return vectors @ factor

    def update(self, factor, covariance, leaving, entering):
        return factor + entering.T @ entering - leaving.T @ leaving


@pytest.mark.parametrize(
    ("policy", "solver"), [(Sawtooth(12, 0.1), Refit()), (policies.Fixed(12), Inverse())]
)
def test_they_match_a_dense_refit_and_survive_a_file(policy, solver, tmp_path):
    options = {"targets": GRID, "policy": policy, "solver": solver}
    runs = [rgpr.simulate(DENSE.model, part(STREAM, slice(4)), **options)]
    rgpr.save(tmp_path / "state", runs[0].state)
    with pytest.raises(ValueError, match="pass it as solver="):
        rgpr.load(tmp_path / "state")
    state = rgpr.load(tmp_path / "state", policy=Sawtooth(12, 9.0), solver=solver)
    runs.append(rgpr.simulate(state, part(STREAM, slice(4, 8))))
    rows, clock, own = [], 0.0, isinstance(policy, Sawtooth)
    for t in range(8):
        batch, run, third = part(STREAM, t), runs[t // 4], own and t % 3 == 2
        assert not own or run.monitor[t % 4] == len(rows)
        clock += 0.1 * (own and not third)
        arriving = rows_of(part(batch, slice(1 if own else 0, None)))
        rows = (rows + [row | {"clock": clock} for row in arriving])[-2 if third else -12 :]
        assert (run.size[t % 4], run.status[t % 4]) == (len(rows), 0)
        field = rgpr.Field(run.mean[t % 4], run.variance[t % 4])
        assert_field(field, DENSE.predict(rows, GRID, clock=clock))


def test_a_file_is_not_opened_with_a_policy_of_another_form(tmp_path):
    policy = Sawtooth(12, 0.1)
    window = rgpr.init(DENSE.model, None, GRID, policy=policy)
    rgpr.save(tmp_path / "state", rgpr.start(window, policy))
    with pytest.raises(ValueError, match=r"Sawtooth\(size=12\), not Sawtooth\(size=9\)"):
        rgpr.load(tmp_path / "state", policy=Sawtooth(9, 0.1))


def test_a_fade_below_zero_is_refused():
    options = {"targets": GRID, "policy": Sawtooth(12, -0.1), "solver": Refit()}
    with pytest.warns(UserWarning, match="out of range"):
        run = rgpr.simulate(DENSE.model, part(STREAM, slice(4)), **options)
    assert (run.status == rgpr.Status.INVALID_PARAMETER).all()


@pytest.mark.parametrize(
    ("decision", "cause"),
    [
        (5, "must return a policies.Decision"),
        (policies.Decision(2.5), "whole number"),
        (policies.Decision(5, admitted=np.ones(2, bool)), "one bool for each row"),
        (policies.Decision(5, memory=1), "shapes of first_memory"),
    ],
)
def test_a_wrong_decision_names_its_cause(decision, cause):
    class Wrong(policies.Policy):
        def capacity(self, batch_size):
            return 5

        def decide(self, memory, evidence):
            return decision

    with pytest.raises(TypeError, match=cause):
        rgpr.simulate(DENSE.model, STREAM, policy=Wrong())
