"""What the command does before it reads a table: its imports, and its cache of programs."""

import os
import subprocess
import sys

import pytest

from rgpr._cli import cache

COMPILE = """
from rgpr._cli.cache import compiled_programs
with compiled_programs():
    import numpy as np
    from rgpr._support.linalg import cholesky
    from rgpr._support.tracing import compiled

    @compiled("power")
    def root(x, power):
        print("traced")
        return cholesky(x)[0, 0] ** power

    print(root(9 * np.eye(2), 2), root(4 * np.eye(2), power=2), root(9 * np.eye(2), 1))
"""


def python(code, home):
    own = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    own["XDG_CACHE_HOME"] = str(home)
    done = subprocess.run([sys.executable, "-c", code], env=own, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout.split()


def test_help_waits_for_no_heavy_library_and_the_library_keeps_no_cache(tmp_path):
    heavy = (
        "import sys; print(*{'jax', 'numpy', 'pandas', 'xarray', 'matplotlib'} & {*sys.modules})"
    )
    assert python(f"import rgpr._cli; {heavy}", tmp_path) == []
    using = "import rgpr; rgpr.kernels.Matern32(); rgpr.simulate"
    assert sorted(python(f"{using}; {heavy}", tmp_path)) == ["jax", "numpy"]
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(sys.platform != "linux", reason="other systems keep caches elsewhere")
def test_the_cache_is_private_reused_mended_and_dispensable(tmp_path):
    results = ["9.0", "4.0", "3.0"]
    assert python(COMPILE, tmp_path) == ["traced", "traced", *results]
    assert (tmp_path / "rgpr").stat().st_mode & 0o777 == 0o700
    entry, _ = tmp_path.glob("rgpr/compiled/*/*")
    entry.write_bytes(entry.read_bytes()[:-9] + bytes(9))
    assert python(COMPILE, tmp_path) == ["traced", *results]
    assert python(COMPILE, tmp_path) == results
    assert python(COMPILE, entry)[2:] == results  # No folder can be made inside a file.


def test_the_programs_used_last_are_kept(tmp_path):
    (tmp_path / "cpu").mkdir()
    for age in range(4):
        (path := tmp_path / "cpu" / str(age)).write_bytes(bytes(100))
        os.utime(path, (1e9 - age, 1e9 - age))
    cache._prune(tmp_path, 250)
    assert sorted(path.name for path in tmp_path.glob("*/*")) == ["0", "1"]
