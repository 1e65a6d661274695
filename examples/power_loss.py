"""Forecast a wind turbine's power one record ahead, and see how soon a 5% loss raises an alarm.

The data are those of power_curve.py.
"""

import argparse

import numpy as np
import pandas as pd

from rgpr import approx, online

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("path", help="wt1.csv.gz or wt5.csv.gz")
table = pd.read_csv(parser.parse_args().path)
direction = np.radians(table.pop("D"))
x = np.c_[table.iloc[:, 1:-1], np.sin(direction), np.cos(direction)]
time, y = table.iloc[:, 0].to_numpy(), table.iloc[:, -1].to_numpy()

known = int(0.7 * len(y))
fitted = approx.fit(approx.Vecchia(), x[:known], y[:known], time=time[:known], stops=True)
x, y, time = x[known:], y[known:], time[known:]
healthy = online.forecast(fitted, x, y, time=time)
alone, ahead = (approx.rmse(each, y) for each in (approx.predict(fitted, x), healthy))
print(f"RMSE of f alone {alone:.2f}; one step ahead {ahead:.2f}, {1 - ahead / alone:.0%} lower")
print(f"95% coverage one step ahead: {approx.coverage(healthy, y):.3f}")
print(f"Alarms in {len(y):,} records with no loss: {healthy.alarm.sum()}")

for onset in (len(y) * np.array([0.2, 0.4, 0.6])).astype(int):
    faulty = online.forecast(fitted, x, np.r_[y[:onset], 0.95 * y[onset:]], time=time)
    alarms = zip(np.flatnonzero(faulty.alarm) - onset, faulty.changes, strict=True)
    later = [
        f"an alarm {delay:,} records later: {change}" for delay, change in alarms if delay >= 0
    ]
    print(f"A 5% loss from record {onset:,}: {later[0] if later else 'no alarm'}")
