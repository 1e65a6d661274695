"""The kinds of file that formats 2 and 3 added still open, and their runs go on.

What is exact must stay as it was. What a learnt part forecasts may improve, so it only has to stay
near. To release a new format version, run test_saved_files.py and then this file as scripts.
"""

import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import rgpr
from rgpr import approx, kernels, online, policies, solvers
from rgpr._cli import app
from rgpr._support.archive import FORMAT_VERSION

HERE = Path(__file__).parent
RELEASED = sorted(int(path.name.removeprefix("format-")) for path in HERE.glob("format-*"))
ROW = np.arange(132.0)
DAY, PLACE = ROW // 12, np.c_[np.sin(1.7 * (ROW % 12)), np.cos(0.6 * (ROW % 12))].round(3)
VALUE = (3 + np.sin(2 * PLACE[:, 0] + DAY / 3) * PLACE[:, 1] + 0.05 * np.sin(ROW**2)).round(3)
TABLE = pd.DataFrame({"row": ROW, "t": DAY, "x": PLACE[:, 0], "y": PLACE[:, 1], "v": VALUE})
WEATHER = kernels.Component(kernels.Stretched(kernels.Matern32(), 1.5, -0.3), 4.0, lasting=0.3)
SHARED = kernels.Coregionalised(WEATHER + kernels.Cycle(kernels.Constant(), 5.0), [1.0, 2.0])
SMOOTH = kernels.SquaredExponential(1.0, 2.0)
# Each state's kernel, policy and solver.
STATES = {
    "network": (WEATHER + kernels.Nugget(0.1), policies.Stations(12), None),
    "atlas": (WEATHER + kernels.Nugget(0.1), policies.Nearby(128, 16), None),
    "low-rank": (SMOOTH, policies.Fixed(40), solvers.LowRank()),
    "cokriging": (SHARED, policies.Stations(12, learn=False, false_alarm_rate=None), None),
    "watched": (WEATHER, policies.Adaptive(36, stations=12), None),
}
FLAGS = {
    "stations": "--method=stations",
    "nearby": "--method=nearby",
    "lagged": "--method=stations --lag=2 --cycle=5 --exceed=3 --quantile=0.1 --min=0",
}
EXACT = ("low-rank", "cokriging", "watched")
SINCE = dict.fromkeys([*STATES, *FLAGS, "online", "watch"], 2) | dict.fromkeys(
    [*EXACT, "lagged"], 3
)


def command(line, rows, scratch):
    TABLE[rows].to_csv(scratch / "in.csv", index=False)
    words = [word.replace("@", f"{scratch}/") for word in line.split()]
    result = CliRunner().invoke(app, words, catch_exceptions=False)
    assert result.exit_code == 0, result.output


def run(name, rows, scratch, more=""):
    flags = f"--time=t --value=v --spacing=1 {FLAGS[name]} {more}"
    command(f"run @in.csv {flags} --state @{name}.npz --out @{name}.csv", rows, scratch)


def batches(name):
    y = np.c_[VALUE, np.where(ROW % 3, np.nan, 2 * VALUE)] if name == "cokriging" else VALUE
    return rgpr.Batch(PLACE.reshape(11, 12, 2), y.reshape(11, 12, *y.shape[1:]), time=DAY[::12])


def watch(rows, scratch):
    command("watch @curve.npz @in.csv --state @watch.npz --out @watch.csv", rows, scratch)


def save_all(folder):
    for name, (kernel, policy, solver) in STATES.items():
        model = rgpr.Model(kernel, 0.01, trend="constant")
        stream = jax.tree.map(lambda part: part[:10], batches(name))
        found = rgpr.simulate(model, stream, targets=PLACE[:3] + 0.1, policy=policy, solver=solver)
        rgpr.save(folder / f"{name}.npz", found.state)
    for name in FLAGS:
        run(name, slice(120), folder, "--window=256" * (name == "nearby"))  # for a small file
    flags = "--time row --input x --input y --value v --highest 4"
    command(f"fit @in.csv {flags} --out @curve.npz", slice(96), folder)
    watch(slice(96, 120), folder)
    rows, fitted = slice(96, 120), approx.load(folder / "curve.npz")
    ahead = online.forecast(fitted, PLACE[rows], VALUE[rows], time=ROW[rows])
    online.save(folder / "online.npz", ahead.state)
    (folder / "in.csv").unlink()


def results(name, folder):
    if name in STATES:
        batch = jax.tree.map(lambda part: part[10], batches(name))
        _, report = rgpr.step(rgpr.load(folder / f"{name}.npz"), batch)
        return np.r_[report.mean.ravel(), report.variance.ravel(), report.size]
    if name == "online":
        fitted, state = approx.load(folder / "curve.npz"), online.load(folder / "online.npz")
        ahead = online.forecast(fitted, PLACE[120:], VALUE[120:], time=ROW[120:], state=state)
        return np.r_[ahead.mean, ahead.variance]
    if name == "watch":
        watch(slice(120, None), folder)
    else:
        run(name, slice(None), folder)
    found = pd.read_csv(folder / f"{name}.csv")
    return np.r_[len(found), found[["mean", "sd_reading"]].to_numpy()[[0, -2, -1]].ravel()]


def parts(name, numbers):
    """The count of readings or rows, the means and the deviations, out of `results`."""
    numbers = np.asarray(numbers)
    if name in (*FLAGS, "watch"):
        return numbers[0], numbers[1::2], numbers[2::2]
    count = numbers[-1] if name in STATES else 0
    mean, variance = numbers[: len(numbers) // 2 * 2].reshape(2, -1)
    return count, mean, variance**0.5


@pytest.mark.parametrize(
    ("name", "version"),
    [
        pytest.param(name, version, marks=[pytest.mark.slow] * (version > 2 and name not in EXACT))
        for name, since in SINCE.items()
        for version in RELEASED
        if version >= since
    ],
)
def test_a_released_run_goes_on(name, version, tmp_path):
    folder = shutil.copytree(released := HERE / f"format-{version}", tmp_path / "copy")
    expected, found = json.loads((folder / "kinds.json").read_text())[name], results(name, folder)
    if name in EXACT:
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-9)
    (count, mean, sd), (old_count, old_mean, old_sd) = parts(name, found), parts(name, expected)
    assert count == old_count
    assert np.all(np.abs(mean - old_mean) < old_sd) and np.all(np.abs(np.log2(sd / old_sd)) < 1)
    if name in FLAGS:  # The maps up to time 5 were final, and stay to the last digit.
        old, new = ((each / f"{name}.csv").read_text().splitlines() for each in (released, folder))
        assert new[:55] == old[:55] and old[54].startswith("5,")


if __name__ == "__main__":
    import tempfile

    jax.config.update("jax_enable_x64", True)
    save_all(folder := HERE / f"format-{FORMAT_VERSION}")
    with tempfile.TemporaryDirectory() as scratch:
        copy = shutil.copytree(folder, Path(scratch) / "copy")
        expected = {name: results(name, copy).tolist() for name in SINCE}
    (folder / "kinds.json").write_text(json.dumps(expected, indent=1) + "\n")
