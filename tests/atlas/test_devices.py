"""An atlas gives the same results on a mesh of devices or hosts, and lowers for accelerators."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import globe
import jax
import numpy as np
import pytest
from globe import POLICY, TARGETS

import rgpr


def small_stream():
    """Neither its rows nor the targets divide evenly among the devices."""
    x = globe.scattered(np.random.default_rng(0), 8, 50)
    return rgpr.Batch(x, np.sin(np.radians(x[..., 1])), time=np.arange(8.0))


def results(stream, length=1500.0):
    run = rgpr.simulate(globe.model_of(length), stream, targets=TARGETS[:21], policy=POLICY)
    return run.mean, run.variance, run.log_score, run.forecast.mean, run.monitor.statistic


WORKER = """
import jax, sys
out, devices, *cluster = sys.argv[1:]
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", int(devices))
if cluster:
    options = {"cluster_detection_method": "deactivate", "coordinator_bind_address": cluster[0]}
    jax.distributed.initialize(cluster[0], 2, int(cluster[1]), **options)
from atlas.test_devices import on_a_mesh
on_a_mesh(out)
"""


def on_a_mesh(out):
    assert jax.device_count() == 4
    with jax.set_mesh(jax.make_mesh((2, 2), ("hosts", "devices"))):
        stream = small_stream()
        assert "all_gather" in jax.jit(results).lower(stream).as_text()
        np.savez(out, *results(stream))


@pytest.fixture(scope="module")
def alone():
    return results(small_stream())


@pytest.mark.slow
@pytest.mark.parametrize("processes", [1, 2])
def test_four_devices_agree_with_one(alone, processes, tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    path = os.pathsep.join([str(Path(globe.__file__).parent), os.environ.get("PYTHONPATH", "")])
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    outs = [tmp_path / f"{process}.npz" for process in range(processes)]
    workers = [
        subprocess.Popen(
            [
                sys.executable,
                "-c",
                WORKER,
                out,
                *(["4"] if processes == 1 else ["2", address, str(i)]),
            ],
            env=environment | {"PYTHONPATH": path, "JAX_PLATFORMS": "cpu"},
        )
        for i, out in enumerate(outs)
    ]
    try:
        assert [worker.wait(400) for worker in workers] == [0] * processes
    finally:
        for worker in workers:
            worker.kill()
    for out in outs:
        with np.load(out) as found:
            for spread, wanted in zip(found.values(), alone, strict=True):
                np.testing.assert_allclose(spread, wanted, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_it_lowers_for_accelerators_in_single_precision(platform):
    with jax.enable_x64(False):
        traced = jax.jit(results).trace(small_stream())
        program = traced.lower(lowering_platforms=(platform,)).as_text()
    assert "cholesky" in program or "potrf" in program
    for unwanted in ("lapack", "callback", "xf64"):
        assert unwanted not in program


@pytest.mark.slow
def test_it_has_a_gradient_under_strict_promotion():
    stream = small_stream()
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        slope = jax.grad(lambda length: results(stream, length)[0].sum())
        assert jax.eval_shape(slope, 1500.0).shape == ()
