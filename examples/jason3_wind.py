"""Stream six days of Jason-3 wind speeds through a window of 2,000, and map the last of them.

The data are NOAA NCEI's, as packaged in Joseph Guinness's GpGp: a CSV with the columns time_s, lon,
lat and windspeed.
"""

import argparse
import time

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import rgpr
from rgpr import kernels, policies

jax.config.update("jax_enable_x64", True)

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("path", help="jason3_wind_2016.csv.gz")
parser.add_argument("--window", type=int, default=2000)
arguments = parser.parse_args()

BATCH = 10
table = pd.read_csv(arguments.path)[["lon", "lat", "windspeed", "time_s"]].to_numpy()
padded = np.pad(table, ((0, -len(table) % BATCH), (0, 0)), constant_values=np.nan)
padded = padded.reshape(-1, BATCH, 4)
stream = rgpr.Batch(padded[..., :2], padded[..., 2], time=padded[..., 3])
lon, lat = np.meshgrid(np.arange(3, 360, 6.0), np.arange(-66, 67, 6.0))
grid = np.c_[lon.ravel(), lat.ravel()]

weather = kernels.Matern32(variance=8.0, lengthscale=1000.0)
gusts = kernels.Matern12(variance=1.5, lengthscale=200.0)
model = rgpr.Model(kernels.LonLat(weather + gusts), 0.05, mean=7.5, timescale=2 * 86400.0)


@jax.jit
def refit(rows):
    """The textbook solution for one window."""
    x, y, age = rows[:, :2], rows[:, 2], (rows[-1, 3] - rows[:, 3]) / model.timescale
    covariance = kernels.matrix(model.kernel, x, x) * jnp.exp(-jnp.abs(age[:, None] - age))
    lower = jnp.linalg.cholesky(covariance + model.noise_variance * jnp.eye(len(x)))
    cross = kernels.matrix(model.kernel, grid, x) * jnp.exp(-age)
    solved = jax.scipy.linalg.solve_triangular(
        lower, jnp.r_[cross, (y - model.mean)[None]].T, lower=True
    )
    mean = model.mean + solved[:, -1] @ solved[:, :-1]
    return mean, model.kernel(x[0], x[0]) - jnp.sum(solved[:, :-1] ** 2, axis=0)


def timed(function, *args, **options):
    start = time.perf_counter()
    return jax.block_until_ready(function(*args, **options)), time.perf_counter() - start


steps, policy = len(padded), policies.Fixed(arguments.window)
sampled = np.linspace(arguments.window // BATCH, steps - 1, 8, dtype=int)
windows = [table[: (step + 1) * BATCH][-arguments.window :] for step in sampled]
refits, seconds = zip(*(timed(refit, rows) for rows in windows), strict=True)
print(f"Refitting: {1e3 * np.median(seconds):.0f} ms a step")

for route in ("steps", "blocks"):
    options = {"policy": policy, "save": ("mean", "variance"), "route": route}
    run, elapsed = timed(rgpr.simulate, model, stream, targets=grid, **options)
    ours = np.stack([run.mean[sampled], run.variance[sampled]], axis=1)
    print(
        f"In {route}: {steps:,} steps in {elapsed:.1f} s with compilation, "
        f"{steps * np.median(seconds) / elapsed:.1f}× faster than refitting, "
        f"and within {np.abs(ours - np.array(refits)).max():.0e} of it at {len(sampled)} steps"
    )

lon, lat = np.meshgrid(np.arange(0.5, 360), np.arange(-66, 66.5))
field = rgpr.predict(run.state.window, np.c_[lon.ravel(), lat.ravel()])
figure, (top, bottom) = plt.subplots(2, figsize=(10, 7.5), sharex=True, layout="constrained")
for axes, values, colours, label in (
    (top, field.mean, "viridis", "wind speed (m/s)"),
    (bottom, np.sqrt(field.variance), "magma", "standard deviation (m/s)"),
):
    mesh = axes.pcolormesh(lon, lat, values.reshape(lon.shape), cmap=colours)
    figure.colorbar(mesh, label=label)
    axes.set(ylabel="latitude", aspect="equal")
top.plot(*windows[-1][:, :2].T, ",", color="white")
top.set_title(f"Ocean wind from the last {arguments.window:,} Jason-3 readings")
bottom.set_xlabel("longitude")
figure.savefig("jason3-wind.png")
print("Saved jason3-wind.png")
