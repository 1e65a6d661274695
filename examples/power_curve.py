"""Fit a wind turbine's power curve with and without thinning, and test both on its future.

The data are Yu Ding's, from doi:10.5281/zenodo.5516552: a CSV with a sequence number, the wind's
speed V and direction D, other weather columns, and last the power.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from rgpr import approx

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("path", help="wt5.csv.gz")
table = pd.read_csv(parser.parse_args().path)
direction = np.radians(table.pop("D"))
x = np.c_[table.iloc[:, 1:-1], np.sin(direction), np.cos(direction)]
y, known = table.iloc[:, -1].to_numpy(), int(0.7 * len(table))

# The curve is for one past record's weather at every wind speed.
section = np.tile(x[known // 2], (200, 1))
section[:, 0] = np.linspace(3.5, 18, 200)
figure, grid = plt.subplots(2, 2, figsize=(10, 7), sharey="row", layout="constrained")
for (top, bottom), thinning in zip(grid.T, (1, "auto"), strict=True):
    fitted = approx.fit(approx.Vecchia(), x[:known], y[:known], thinning=thinning)
    future = approx.predict(fitted, x[known:], noise=True)
    title = (
        f"Thinning {fitted.thinning}: future RMSE {approx.rmse(future, y[known:]):.2f}, "
        f"95% coverage {approx.coverage(future, y[known:]):.2f}"
    )
    print(title)
    curve = approx.predict(fitted, section, noise=True)
    band = 1.96 * np.sqrt(curve.variance)
    top.plot(x[:known, 0], y[:known], ",", color="0.5")
    top.fill_between(section[:, 0], curve.mean - band, curve.mean + band, alpha=0.3)
    top.plot(section[:, 0], curve.mean)
    top.set(title=title, xlabel="wind speed (m/s)", xlim=(3, 18.5))
    bottom.plot(y[known:] - future.mean, ".", markersize=1.5)
    bottom.set_xlabel("records into the future")
grid[0, 0].set_ylabel("power (% of rated)")
grid[1, 0].set_ylabel("error")
figure.savefig("power-curve.png")
print("Saved power-curve.png")
