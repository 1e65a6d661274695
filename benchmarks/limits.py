"""A million steps, and each stated limit tried under a cap on memory and time.

python benchmarks/limits.py
"""

import gzip
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
import refits
from harness import describe_machine, peak_gigabytes, print_table

import rgpr

CAP_BYTES, CAP_SECONDS = 6 * 10**9, 60


def million_steps(stretch=50_000, size=90):
    """Each stretch resumes the last, by steps, so any rounding would be carried along."""
    state = rgpr.start(rgpr.init(refits.model(), size, refits.GRID), rgpr.policies.Fixed(size))
    roll = jax.jit(lambda state, stream: jax.lax.scan(only_status, state, stream))
    rows = []
    for done in range(stretch, 10**6 + 1, stretch):
        x, y = refits.readings(stretch, seed=done)
        state, status = roll(state, rgpr.Batch(x, y))
        field = rgpr.predict(state.window)
        exact = refits.refit(x.reshape(-1, 2)[-size:], y.ravel()[-size:])
        error = np.abs(np.stack([field.mean, field.variance]) - np.stack(exact)).max()
        assert not status.any()
        rows.append([f"{done:,}", f"{error:.0e}", f"{peak_gigabytes():.2f}"])
    print_table(["Steps", "Error", "Peak, GB"], [rows[i] for i in (1, 9, 19)])


def only_status(state, batch):
    state, report = rgpr.step(state, batch)
    return state, report.status


def capped(*arguments):
    start = time.perf_counter()
    done = subprocess.run(
        ["sh", "-c", f'ulimit -d {CAP_BYTES // 1024}; exec "$@"', "-", sys.executable, *arguments],
        timeout=CAP_SECONDS,
        capture_output=True,
        text=True,
    )
    message = done.stderr.splitlines()[-1] if done.returncode else "accepted"
    return f"{time.perf_counter() - start:.0f}", message


def past_each_limit(folder):
    table, huge = folder / "small.csv", folder / "huge.csv.gz"
    table.write_text("t,x,y,v\n" + "".join(f"{i // 3},{i % 3},{i % 2},{i}\n" for i in range(9)))
    with gzip.open(huge, "wb", compresslevel=1) as file:
        file.write(b"t,x,y,v\n")
        for _ in range(600):
            file.write(b"1,2,3,4\n" * 125_000)
    flags = ["--time=t", "--x=x", "--y=y", "--value=v", "--out", folder / "maps.nc"]
    command = ["-m", "rgpr", "run"]
    library = "import rgpr, numpy as np; model = rgpr.Model(rgpr.kernels.Matern32(), 1.0); "
    joint = "rgpr.covariance(rgpr.init(model, 9, dim=1), np.zeros((20_001, 1)))"
    cases = {
        "Capacity 46,341": ["-c", library + "rgpr.init(model, 46_341, dim=2)"],
        "Covariance of 20,001 points": ["-c", library + joint],
        "`--window 20001`": [*command, table, *flags, "--window=20001"],
        "A grid of 8 million": [*command, table, *flags, "--spacing=0.0005"],
        "600 MB of text": [*command, huge, *flags],
    }
    rows = [[name, *capped(*arguments)] for name, arguments in cases.items()]
    print_table(["Input", "Seconds", "Outcome"], rows)


if __name__ == "__main__":
    describe_machine()
    with tempfile.TemporaryDirectory() as scratch:
        past_each_limit(Path(scratch))
    million_steps()
