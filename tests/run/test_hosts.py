"""The library runs inside programs that have settings and meshes of their own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dense import GRID, Dense, part, random_batch
from jax.sharding import Mesh, PartitionSpec

import rgpr
from rgpr import policies, solvers

STREAM = random_batch(np.random.default_rng(0), 40, 9, outputs=2, time=np.arange(40.0))


def everything(lengthscale, dtype=np.float64):
    model = Dense(1.0, lengthscale, 0.1, timescale=5.0, trend="linear").model
    window = rgpr.append(rgpr.init(model, 36, GRID, outputs=2, dtype=dtype), part(STREAM, 0))
    window = rgpr.refit(rgpr.retract(rgpr.discard(window, window.size - 8), 1), model)
    results = [
        rgpr.predict(window, time=-1.0),
        rgpr.predict(window, GRID, noise=True),
        rgpr.sample(window, key=jax.random.key(0)),
        rgpr.leave_one_out(window),
        rgpr.log_marginal_likelihood(window),
        window.readings,
    ]
    for policy in (policies.Fixed(36), policies.Recent(4), policies.Misfit(9, 36)):
        results.append(rgpr.step(rgpr.start(window, policy), part(STREAM, 1), lead=lengthscale)[1])
    for options in (
        {"policy": policies.Recent(8), "route": "blocks", "save": "mean"},
        {"policy": policies.Adaptive(36)},
        {"policy": policies.Fixed(36), "solver": solvers.ExplicitInverse()},
    ):
        results.append(rgpr.simulate(model, STREAM, targets=GRID, **options).mean)
    return sum(jnp.sum(leaf.astype(np.float64)) for leaf in jax.tree.leaves(results))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_everything_traces_under_strict_promotion(dtype):
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        assert jax.eval_shape(lambda scale: everything(scale, dtype), 0.3).shape == ()


@pytest.mark.slow
def test_everything_has_a_gradient_under_strict_promotion():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        assert jax.eval_shape(jax.grad(everything), 0.3).shape == ()


def on_mesh(function):
    mesh, spec = Mesh(np.array(jax.devices()[:1]), ("members",)), PartitionSpec("members")
    return jax.jit(jax.shard_map(function, mesh=mesh, in_specs=spec, out_specs=spec))


@pytest.mark.slow
def test_everything_traces_inside_shard_map():
    mapped = on_mesh(lambda scales: everything(scales[0])[None])
    assert jax.eval_shape(mapped, np.array([0.3])).shape == (1,)


@pytest.mark.slow
def test_a_gradient_inside_shard_map_is_the_one_outside():
    def score(scale):
        stream = rgpr.Batch(STREAM.x[:6], scale * STREAM.y[:6, :, 0])
        model = Dense(1.0, scale, 0.1).model
        return rgpr.simulate(model, stream, policy=policies.Fixed(12)).log_score.sum()

    scales = np.array([0.2, 0.3])
    found = on_mesh(jax.vmap(jax.grad(score)))(scales)
    wanted = [(score(scale + 1e-6) - score(scale - 1e-6)) / 2e-6 for scale in scales]
    np.testing.assert_allclose(found, wanted, rtol=1e-5)
