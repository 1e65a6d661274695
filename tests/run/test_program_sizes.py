"""The wait for a first result grows with the program, so each program's size is bounded.

The bounds are about a tenth above the sizes. Before raising one, run `benchmarks/first_result.py`.
"""

import jax
import numpy as np
import pytest

import rgpr
from rgpr import kernels, policies, solvers

rng = np.random.default_rng(0)
X, Y, GRID = rng.random((200, 10, 2)), rng.normal(size=(200, 10)), rng.random((900, 2))


def operations(jaxpr):
    """Count them as XLA will, with each call and loop body written out once where it is used."""
    total = 0
    for equation in jaxpr.eqns:
        inner = [each for each in jax.tree.leaves(equation.params) if hasattr(each, "eqns")]
        total += sum(map(operations, inner)) or 1
    return total


def run(policy, save, timescale=None, **options):
    def result(lengthscale):
        model = rgpr.Model(kernels.Matern52(1.0, lengthscale), 0.01, timescale=timescale)
        stream = rgpr.Batch(X, Y, time=np.arange(200.0))
        return getattr(rgpr.simulate(model, stream, policy=policy, save=save, **options), save)

    return result


def score(size):
    return lambda lengthscale: run(policies.Fixed(size), "log_score")(lengthscale).sum()


def maps(policy, **options):
    return run(policy, "mean", targets=GRID, **options)


PROGRAMS = {
    "score": (score(90), 1250),
    "score of a long window": (score(500), 1270),
    "gradient": (jax.grad(score(90)), 1220),
    "gradient of a long window": (jax.grad(score(500)), 1240),
    "sweep": (lambda scale: jax.vmap(maps(policies.Fixed(90)))(scale * np.ones(4)), 1820),
    "Adaptive": (maps(policies.Adaptive(90)), 3450),
    "Stations": (maps(policies.Stations(16), timescale=5.0), 5400),
    "Nearby": (maps(policies.Nearby(4096), timescale=5.0), 5900),
    "steps": (maps(policies.Fixed(90), route="steps"), 2270),
    "blocks": (maps(policies.Fixed(500), route="blocks"), 6900),
    "LowRank": (maps(policies.Fixed(2000), solver=solvers.LowRank(240)), 2600),
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_a_program_stays_small(name):
    program, most = PROGRAMS[name]
    assert operations(jax.make_jaxpr(program)(0.3).jaxpr) <= most
