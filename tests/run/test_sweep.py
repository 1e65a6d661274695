import os
import re
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dense import GRID, Dense, part, random_batch
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import rgpr
from rgpr import policies
from rgpr._run.sweep import on_every_device

STREAM = random_batch(np.random.default_rng(0), 12, 5)


@pytest.mark.parametrize(
    "make_policy",
    [
        pytest.param(lambda size, level: policies.Fixed(size), marks=pytest.mark.slow),
        pytest.param(lambda size, level: policies.Recent(size // 5), marks=pytest.mark.slow),
        pytest.param(lambda size, level: policies.Recent(4), marks=pytest.mark.slow),
        pytest.param(
            lambda size, level: policies.Misfit(5, size, 10 * level), marks=pytest.mark.slow
        ),
        lambda size, level: policies.Adaptive(size, level),
    ],
    ids=["Fixed", "Recent", "Recent in blocks", "Misfit", "Adaptive"],
)
def test_a_sweep_equals_its_members_and_one_failure_stays_its_own(make_policy):
    def member(lengthscale, noise, size, level, y):
        model, policy = Dense(1, lengthscale, noise).model, make_policy(size, level)
        run = rgpr.simulate(
            model, rgpr.Batch(STREAM.x, y), targets=GRID, policy=policy, capacity=30
        )
        return run.mean, run.variance, run.log_score, run.size, run.alarm, run.status

    settings = (
        np.array([0.2, 0.3, 0.3]),
        np.array([1e-3, 1e-10, -1.0]),
        np.array([10, 15, 30]),
        np.array([1e-4, 0.2, 0.1]),
        STREAM.y * np.arange(1.0, 4.0)[:, None, None],
    )
    swept = jax.jit(jax.vmap(member))(*settings)
    assert (swept[-1] == np.array([0, 0, rgpr.Status.INVALID_PARAMETER])[:, None]).all()
    single = jax.jit(member)
    for index in range(2):
        for found, wanted in zip(part(swept, index), single(*part(settings, index)), strict=True):
            np.testing.assert_allclose(found, wanted, rtol=1e-7, atol=1e-9)


def test_a_stacked_policy_knows_its_capacity_and_chunks_change_nothing(capsys):
    def sizes(policy):
        return rgpr.simulate(Dense().model, STREAM, policy=policy, save="size").size

    found = rgpr.sweep(sizes, policies.Fixed([7, 30, 12]), chunk_size=2, progress=True)
    np.testing.assert_array_equal(found, np.minimum(np.arange(5, 61, 5), [[7], [30], [12]]))
    assert "3/3" in capsys.readouterr().err


def test_a_size_beyond_the_capacity_has_a_status():
    def status(size):
        return rgpr.simulate(Dense().model, STREAM, policy=policies.Fixed(size), capacity=9).status

    assert jax.vmap(status)(jnp.array([9, 10]))[:, -1].tolist() == [0, 4]


SWEEP = """
import jax, numpy as np
jax.config.update("jax_enable_x64", True)
{setup}
import rgpr
scenario = rgpr.scenarios.regime_shift(jax.random.key(0), 8, {batch_size})

def score(lengthscale):
    model = rgpr.Model(rgpr.kernels.Matern32(1.0, lengthscale), 1e-2)
    run = rgpr.simulate(model, scenario.stream, policy=rgpr.policies.Recent(4), route="blocks")
    return run.log_score.sum()

lengthscales = np.linspace(0.1, 1, {members})
assert len(jax.devices()) == {devices}
swept = rgpr.sweep(score, lengthscales, chunk_size={chunk_size})
np.testing.assert_allclose(swept, jax.lax.map(score, lengthscales))
"""


# Four batched factorisations that do not depend on each other, on two cores, fill XLA's pool.
CROWDED_POOL = """
import os
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
from rgpr._support.linalg import cholesky, solve_lower
halves = jax.jit(lambda stacks: [solve_lower(cholesky(each), each) for each in stacks])
stacks = [np.tile(np.eye(64) + level, (256, 1, 1)) for level in range(4)]
for _ in range(40):
    jax.block_until_ready(halves(stacks))
"""


def run_sweeps(setups, **settings):
    # Without LAPACK's own threads a deadlock in XLA's pool cannot be mistaken for slowness.
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "JAX_PLATFORMS": "cpu"}
    scripts = [SWEEP.format(setup=setup, **settings) for setup in setups]
    processes = [subprocess.Popen([sys.executable, "-c", s], env=environment) for s in scripts]
    try:
        assert [process.wait(timeout=240) for process in processes] == [0] * len(processes)
    finally:
        for process in processes:
            process.kill()


@pytest.mark.quick
def test_a_wide_sweep_of_large_batches_does_not_deadlock():
    run_sweeps([CROWDED_POOL], batch_size=32, members=64, devices=1, chunk_size=64)


@pytest.mark.slow
def test_several_devices():
    setup = "jax.config.update('jax_num_cpu_devices', 3)"
    run_sweeps([setup], batch_size=4, members=11, devices=3, chunk_size=2)


@pytest.mark.slow
def test_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    setup = "jax.distributed.initialize({0!r}, 2, {1}, coordinator_bind_address={0!r})"
    setups = [setup.format(address, process) for process in range(2)]
    run_sweeps(setups, batch_size=4, members=5, devices=2, chunk_size=1)


def stepping(lengthscale):
    window = rgpr.append(rgpr.init(Dense(1, lengthscale).model, 20, GRID), part(STREAM, 0))
    state, report = rgpr.step(rgpr.start(window, policies.Adaptive(20)), part(STREAM, 1))
    return report, rgpr.predict(state.window, GRID), rgpr.covariance(state.window)


def simulation(lengthscale):
    model = Dense(1, lengthscale, trend="linear").model
    return rgpr.simulate(model, STREAM, targets=GRID, policy=policies.Recent(4), route="blocks")


def sweeping(lengthscale):
    sharding = NamedSharding(Mesh(np.array(jax.devices()), ("members",)), PartitionSpec("members"))
    return on_every_device(simulation, sharding)(lengthscale * np.ones(4))


gradient = jax.grad(lambda lengthscale: simulation(lengthscale).log_score.sum())


@pytest.mark.slow
@pytest.mark.parametrize("program", [stepping, simulation, sweeping, gradient])
def test_lowering_for_accelerators(program):
    flat = jax.jit(lambda lengthscale: jax.tree.leaves(program(lengthscale)))
    module = jax.export.export(flat, platforms=["cuda", "tpu"])(0.2).mlir_module()
    products = re.findall(r"stablehlo\.dot_general.*", module)
    assert products and all("precision = [HIGHEST, HIGHEST]" in line for line in products)
    assert not re.search(r"custom_call @\w*(callback|lapack)|stablehlo\.(send|recv)", module)
