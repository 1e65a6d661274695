"""Cycles, related values and a survey by `tables.run`, each beside the simple thing to do instead.

python benchmarks/simple_rivals.py DATA_FOLDER
"""

import argparse
from pathlib import Path

import harness
import numpy as np
import pandas as pd
from pykrige.ok import OrdinaryKriging

from rgpr import tables

PLACE = ["lon", "lat"]


def read(path, first, end):
    table = pd.read_csv(path, parse_dates=["date"])
    return table[table.date.between(first, end, inclusive="left")]


def estimated(given, wanted, values):
    """The rows `wanted`, with the first value's `truth`, `mean`, and whether it was `covered`."""
    place = PLACE if "lon" in given else ["x", "y"]
    columns = [*place, *["date"] * ("date" in given)]
    found = tables.run(given[columns + values], time=None, value=values, points=wanted[columns])
    own = {name.removeprefix(f"{values[0]}_"): part.values for name, part in found.items()}
    reach, truth = 1.96 * own["sd_reading"], wanted[values[0]]
    ends = own.get("lower", own["mean"] - reach), own.get("upper", own["mean"] + reach)
    return wanted.assign(truth=truth, mean=own["mean"], covered=truth.between(*ends))


def forecast(table, value, start, past, lead, season):
    """The rival is each station's mean for that hour or month."""
    table = table.dropna(subset=value).assign(season=getattr(table.date.dt, season))
    given = table[table.date.between(start - past, start, inclusive="left")]
    usual = given.groupby([*PLACE, "season"], as_index=False).agg(rival=(value, "mean"))
    wanted = table[table.date.between(start, start + lead, inclusive="left")].merge(usual)
    return estimated(given, wanted, [value])


def next_day(data):
    table, day = read(data / "beijing_2016.csv.gz", "2016-03", "2016-10"), pd.Timedelta(days=1)
    starts = pd.to_datetime(["2016-04-10", "2016-04-25", "2016-08-25", "2016-09-10", "2016-09-25"])
    return pd.concat(forecast(table, "o3", start, 28 * day, day, "hour") for start in starts)


def next_year(data):
    table = read(data / "colorado_tmax_1988_97.csv.gz", "1988", "1996")
    spans = pd.DateOffset(years=6), pd.DateOffset(years=1)
    starts = pd.to_datetime(["1994", "1995"])
    return pd.concat(forecast(table, "tmax_c", start, *spans, "month") for start in starts)


def related(data):
    """PM2.5 is read at every third station. The rival scales PM10 by their ratio in that hour."""
    table = read(data / "beijing_2016.csv.gz", "2016-03", "2016-05").dropna(subset=["pm25", "pm10"])
    is_read = table.station.isin(np.unique(table.station)[::3])
    totals = table[is_read].groupby("date")[["pm25", "pm10"]].sum()
    table = table.assign(rival=table.pm10 * table.date.map(totals.pm25 / totals.pm10))
    wanted = table[~is_read & (table.date >= "2016-03-21")].dropna(subset="rival")
    return estimated(table.assign(pm25=table.pm25.where(is_read)), wanted, ["pm25", "pm10"])


def survey(data):
    """The usual validation set. The rival is ordinary kriging with an exponential variogram."""
    table = pd.read_csv(data / "jura.csv")
    given, wanted = table[table.hidden == 0], table[table.hidden == 1]
    kriging = OrdinaryKriging(given.x, given.y, given.cd, "exponential")
    rival = np.asarray(kriging.execute("points", wanted.x, wanted.y)[0])
    return estimated(given, wanted.assign(rival=rival), ["cd"])


TASKS = {
    "Beijing's ozone, the next day": next_day,
    "Colorado's temperatures, the next year": next_year,
    "PM2.5, with PM10 as a second value": related,
    "Cadmium in the Jura, a survey": survey,
}


def errors(arguments):
    rows = []
    for title, task in TASKS.items():
        found = task(arguments.data)
        rmse = (
            np.sqrt(np.mean((found[name] - found.truth).to_numpy() ** 2))
            for name in ("mean", "rival")
        )
        rows.append((title, *(f"{each:.3g}" for each in rmse), f"{found.covered.mean():.3f}"))
    harness.print_table(("RMSE", "rgpr", "Simple rival", "Coverage"), rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    harness.main(parser, {"errors": errors}, {})
