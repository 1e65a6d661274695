"""Map the ocean's wind from six days of one satellite's track, and score its forecasts.

The data are NOAA NCEI's, as packaged in Joseph Guinness's GpGp: a CSV with the columns time_s, lon,
lat and windspeed.
"""

import argparse

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import rgpr
from rgpr import kernels, policies

jax.config.update("jax_enable_x64", True)

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("path", help="jason3_wind_2016.csv.gz")
parser.add_argument("--spacing", type=float, default=2.0, help="of the map, in degrees")
arguments = parser.parse_args()

BATCH = 128
table = pd.read_csv(arguments.path)[["lon", "lat", "windspeed", "time_s"]].to_numpy()
cells = np.pad(table, ((0, -len(table) % BATCH), (0, 0)), constant_values=np.nan)
cells = cells.reshape(-1, BATCH, 4)
stream = rgpr.Batch(cells[..., :2], cells[..., 2], time=cells[..., 3] / 86400)

# Rough guesses, in (m/s)², km and days: squalls that pass, over belts of wind that last.
squalls = kernels.Component(kernels.Matern32(4.0, 300.0), timescale=1.0)
belts = kernels.Component(kernels.Matern12(8.0, 3000.0), timescale=5.0)
model = rgpr.Model(kernels.LonLat(squalls + belts), 0.2, trend="constant")
policy, third = policies.Nearby(capacity=len(table)), len(cells) // 3
opening = jax.tree.map(lambda column: column[:third], stream)
model = rgpr.fit(model, opening, policy=policy, fixed=["mean"])

run = rgpr.simulate(model, stream, policy=policy)
error, variance = (stream.y - run.forecast.mean)[third:], run.forecast.variance[third:]
error, variance = error[~np.isnan(error)], variance[~np.isnan(error)]
print(
    f"Forecasts after the first third: RMSE {np.sqrt(np.mean(error**2)):.2f} m/s, "
    f"with {np.mean(error**2 < 1.96**2 * variance):.0%} inside their 95% intervals"
)

lon, lat = np.meshgrid(np.arange(0, 360, arguments.spacing), np.arange(-66, 67, arguments.spacing))
field = rgpr.predict(run.state.window, np.c_[lon.ravel(), lat.ravel()])
figure, (top, bottom) = plt.subplots(2, figsize=(10, 7.5), sharex=True, layout="constrained")
for axes, values, colours, label in (
    (top, field.mean, "viridis", "wind speed (m/s)"),
    (bottom, np.sqrt(field.variance), "magma", "standard deviation (m/s)"),
):
    mesh = axes.pcolormesh(lon, lat, values.reshape(lon.shape), cmap=colours)
    figure.colorbar(mesh, label=label)
    axes.set(ylabel="latitude", aspect="equal")
bottom.plot(*table[table[:, 3] > table[-1, 3] - 86400, :2].T, ",", color="white")
top.set_title(f"Ocean wind from {int(run.size[-1]):,} Jason-3 readings; land is not masked")
bottom.set(xlabel="longitude", title="Its uncertainty, and the last day's track")
figure.savefig("jason3-wind.png")
print("Saved jason3-wind.png")
