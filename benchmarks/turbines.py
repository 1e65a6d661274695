"""Real turbines: finding a loss of power, fitting through stops, and comparing two periods.

python benchmarks/turbines.py DATA_FOLDER [--tables loss stops compare]
"""

import argparse
import itertools
from pathlib import Path

import harness
import numpy as np
import records
from scipy.signal import lfilter

from rgpr import approx, online

TURBINES, LOSSES, ONSETS = ("wt1", "wt2", "wt5"), (0.02, 0.05, 0.1), (0.2, 0.4, 0.6)


def fit(rows, stops=True):
    """The model that `rgpr fit` makes."""
    return approx.fit(approx.Vecchia(), rows.x, rows.y, time=rows.time, stops=stops)


def follow(fitted, rows, state, kept=1.0):
    return online.forecast(fitted, rows.x, kept * rows.y, time=rows.time, state=state)


def delay(fitted, rows, state, loss, chunk=1024):
    for first in range(0, len(rows.y), chunk):
        found = follow(fitted, rows.where(slice(first, first + chunk)), state, 1 - loss)
        for row, change in zip(np.flatnonzero(found.alarm), found.changes, strict=True):
            if change.percent < 0:
                return first + row
        state = found.state
    return np.nan


def loss(arguments):
    table = []
    for name in arguments.turbines:
        past, future = records.split(arguments.data, f"{name} future")
        fitted, clean, delays = fit(past), [], []
        cuts = [0, *(int(share * len(future.y)) for share in ONSETS), len(future.y)]
        for start, end in itertools.pairwise(cuts):
            state = clean[-1].state if clean else None
            if start:
                rest = future.where(slice(start, None))
                delays.append([delay(fitted, rest, state, each) for each in LOSSES])
            clean.append(follow(fitted, future.where(slice(start, end)), state))
        error = np.concatenate([part.mean for part in clean]) - future.y
        sd = np.concatenate([part.variance for part in clean]) ** 0.5
        curve = approx.rmse(approx.predict(fitted, future.x), future.y)
        figures = f"{curve:.2f}", f"{np.sqrt(np.mean(error**2)):.2f}"
        figures += f"{np.mean(abs(error) < 1.96 * sd):.3f}", sum(p.alarm.sum() for p in clean)
        each = (
            "; ".join(f"{d:,.0f}".replace("nan", "none") for d in c) for c in np.transpose(delays)
        )
        table.append((name.upper(), *figures, *each, f"{np.mean(delays, axis=0)[1]:,.0f}"))
    header = "Turbine", "RMSE of the curve", "One step ahead", "Coverage", "Alarms with no loss"
    harness.print_table((*header, *(f"{each:.0%} loss" for each in LOSSES), "Mean for 5%"), table)


def stops(arguments):
    table = []
    for name in arguments.turbines:
        past, future = records.split(arguments.data, f"{name} future")
        spells = np.random.default_rng(0).random(len(past.y))[np.arange(len(past.y)) // 36]
        stopped = past._replace(y=np.where(spells < 0.05, 0, past.y))
        curtailed = past._replace(y=np.where(spells < 0.15, past.y.clip(max=60), past.y))
        fits = fit(past), fit(stopped, stops=False), fit(stopped), fit(curtailed)
        errors = (approx.rmse(approx.predict(each, future.x), future.y) for each in fits)
        table.append((name.upper(), *(f"{error:.2f}" for error in errors)))
    header = "RMSE", "Clean", "5% stopped, kept", "5% stopped", "15% curtailed to 60%"
    harness.print_table(header, table)


def simulated(seed, rows=4000):
    shocks = np.random.default_rng(seed).normal(size=(4, rows))
    wind, air, drift = lfilter([0.312], [1, -0.95], shocks[:3])
    share = 1 / (1 + np.exp(-2 * wind - 0.1 * air))
    y = 100 * share + (1 + 24 * share * (1 - share)) * (0.7 * drift + 0.7 * shocks[3])
    return records.Rows(np.column_stack([wind, air]), y, np.arange(rows))


def compare(arguments):
    cases = {"Simulated": [simulated(seed) for seed in range(40)]}
    for name in arguments.turbines:
        whole = records.turbine(arguments.data, name)
        cases[name.upper()] = list(map(whole.where, np.array_split(np.arange(len(whole.y)), 6)))

    def halves(rows, gain=1.0):
        half = len(rows.y) // 2
        return approx.compare(rows.x[:half], rows.y[:half], rows.x[half:], gain * rows.y[half:])

    table = []
    for name, parts in cases.items():
        same = list(map(halves, parts))
        covered = sum(each.lower < 0 < each.upper for each in same)
        reach = np.mean([each.upper - each.percent for each in same])
        pair = (f"{each.percent:+.2f}%" for each in (same[0], halves(parts[0], 1.02)))
        table.append((name, f"{covered} of {len(parts)}", f"±{reach:.1f}%", *pair))
    header = "Record", "Intervals that cover 0", "Mean interval", "The first, as it is"
    harness.print_table((*header, "With 2% added"), table)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--turbines", nargs="+", default=TURBINES)
    harness.main(parser, {f.__name__: f for f in (loss, stops, compare)}, {})
