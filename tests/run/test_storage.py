import subprocess
import sys

import jax
import numpy as np
import pytest
from dense import GRID, Dense, assert_field, part, random_batch
from hypothesis import given, settings
from hypothesis import strategies as st

import rgpr
from rgpr import policies
from rgpr._support import archive

STREAM = random_batch(np.random.default_rng(0), 12, 5, time=np.arange(12.0))


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    model, path = Dense(timescale=9.0, trend="constant").model, tmp_path_factory.mktemp("s") / "s"
    run = rgpr.simulate(model, part(STREAM, slice(6)), targets=GRID, policy=policies.Adaptive(20))
    rgpr.save(path, run.state)
    return path, run.state


@pytest.mark.slow
def test_resuming_in_a_new_process_equals_an_unbroken_run(saved, tmp_path):
    path, state = saved
    rest = part(STREAM, slice(6, None))
    np.savez(tmp_path / "rest.npz", x=rest.x, y=rest.y, time=rest.time)
    script = f"""
import jax, numpy as np, rgpr
jax.config.update("jax_enable_x64", True)
run = rgpr.simulate(rgpr.load({str(path)!r}), rgpr.Batch(**np.load("rest.npz")))
np.savez("result.npz", mean=run.mean, variance=run.variance, statistic=run.monitor.statistic)
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True, timeout=300)
    unbroken, resumed = rgpr.simulate(state, rest), np.load(tmp_path / "result.npz")
    assert_field(unbroken, (resumed["mean"], resumed["variance"]))
    np.testing.assert_allclose(resumed["statistic"], unbroken.monitor.statistic)


@settings(max_examples=150)
@given(place=st.floats(0, 1, exclude_max=True), bits=st.integers(0, 255))
def test_a_damaged_file_gives_an_error_or_the_same_state(saved, place, bits):
    path, state = saved
    content = bytearray(path.read_bytes())
    index = int(place * len(content))
    content[index] ^= bits
    damaged = path.with_name("damaged")
    damaged.write_bytes(content if bits else content[:index])
    try:
        loaded = rgpr.load(damaged)
    except ValueError as error:
        assert "is damaged" in str(error)
    else:
        jax.tree.map(np.testing.assert_array_equal, loaded.window.readings, state.window.readings)


def test_a_newer_file_asks_for_an_upgrade(saved, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(archive, "FORMAT_VERSION", archive.FORMAT_VERSION + 1)
        rgpr.save(tmp_path / "newer", saved[1])
    with pytest.raises(ValueError, match="upgrade rgpr"):
        rgpr.load(tmp_path / "newer")


def test_float64_is_never_loaded_as_float32(saved):
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        rgpr.load(saved[0])


def test_an_interrupted_save_keeps_the_old_file(saved, tmp_path, monkeypatch):
    def interrupted(file, **arrays):
        file.write(b"half")
        raise KeyboardInterrupt

    (tmp_path / "state").write_bytes(b"old")
    monkeypatch.setattr(np, "savez", interrupted)
    with pytest.raises(KeyboardInterrupt):
        rgpr.save(tmp_path / "state", saved[1])
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"old"]
