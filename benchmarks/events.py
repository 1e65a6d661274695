"""What the monitor makes of shifts and broken sensors that are injected into real networks.

python benchmarks/events.py DATA_FOLDER [--tables injected untouched] [--networks tmax pm10 ...]
    [--method window]
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import harness
import jax
import numpy as np
import pandas as pd

import rgpr
from rgpr import tables
from rgpr._run.step import station_places

STEPS, FAULTY = 45, 35  # how long a trial lasts, and a sensor's fault within it
SIZE = 4.0  # of every event, in standard deviations of a station's daily change
SPIKE = 3  # times that size


class Network(NamedTuple):
    """`day` is the steps in a day, and `cycle` a known period in steps."""

    title: str
    file: str
    value: str
    day: int = 1
    cycle: int | None = None
    years: float = 1 / 365.25  # in a step
    dates: tuple = ("1900", "2100")
    only: tuple = ()


BEIJING = {"file": "beijing_2016.csv.gz", "day": 24, "years": 1 / 8766}
AUTUMN, SPRING = ("2016-10", "2016-12"), ("2016-03", "2016-05")
FOUR = ("Changping", "Dongsi", "Gucheng", "Shunyi")
NETWORKS = {
    "tmax": Network("NOAA temperature", "noaa_tmax_winter_1990_91.csv.gz", "tmax_f"),
    "rain": Network("NOAA rain", "noaa_rain_summer_1991.csv.gz", "rain_in"),
    "pm10": Network("German PM10", "pm10_germany_2005.csv.gz", "pm10"),
    "pm25": Network("Beijing PM2.5", value="pm25", dates=AUTUMN, **BEIJING),
    "four": Network("The same, 4 stations", value="pm25", dates=AUTUMN, only=FOUR, **BEIJING),
    "colorado": Network("Colorado", "colorado_tmax_1988_97.csv.gz", "tmax_c", 1, 12, 1 / 12),
    "aqi36": Network("AQI-36", "aqi36.csv.gz", "pm25", 24, None, 1 / 8766, ("2014-09", "2014-11")),
    "no2": Network("Beijing NO₂", value="no2", dates=SPRING, **BEIJING),
    "o3": Network("Beijing ozone, 4 stations", value="o3", dates=SPRING, only=FOUR, **BEIJING),
    "temp": Network("Beijing temperature", value="temp_c", cycle=24, dates=SPRING, **BEIJING),
}


def read(folder, network, fold=2):
    """The readings that are given, those that are withheld, and the columns of their places."""
    table = pd.read_csv(folder / network.file, dtype={"station": str})
    if "aqi36" in network.file:
        table = table.merge(pd.read_csv(folder / "aqi36_stations.csv", dtype={"station": str}))
    table = table[table.date.between(*network.dates)].dropna(subset=network.value)
    place = ["lon", "lat"] if "lon" in table else ["x_km", "y_km"]
    table = table[["date", "station", *place, network.value]]
    given = table.station.isin(network.only)
    if not network.only:
        given = ~table.station.isin(np.unique(table.station)[fold::5])
    return table[given], table[~given], place


def wide(table, value, place, dates):
    """The stations' places, and their readings with a row for each date."""
    table = table.pivot_table(value, "date", place).reindex(dates)
    return np.array(table.columns.to_list()), table.to_numpy()


class Event(NamedTuple):
    readings: np.ndarray
    touched: np.ndarray  # which stations
    at_withheld: np.ndarray  # what is added to the field there


def shift(kind, y, x, withheld, size, random):
    """A lasting step in a fifth to a half of the stations, or in all of them."""
    count = max(int(np.ceil(random.uniform(0.2, 0.5) * len(x))), 2)
    both = np.vstack([x, withheld])
    order = {
        "whole field": np.zeros(len(both)),
        "disc": np.linalg.norm(both - x[random.integers(len(x))], axis=1),
        "side": both @ random.normal(size=2),
        "scattered": np.append(random.random(len(x)), np.full(len(withheld), np.inf)),
    }[kind]
    touched, beside = np.split(order <= np.sort(order[: len(x)])[count - 1], [len(x)])
    return Event(y + size * touched, touched, size * beside)


def fault(kind, y, x, withheld, size, random):
    """One station, of those that report most, is wrong for a while. Rain sticks at zero."""
    reports = np.isfinite(y).mean(axis=0)
    station = random.choice(np.flatnonzero(reports >= np.median(reports)))
    y, steps = y.copy(), np.arange(FAULTY)
    own = y[:FAULTY, station]
    stuck = 0.0 if np.mean(y == 0) > 0.3 else own[np.isfinite(own)][0]
    own[:] = {
        "stuck": 0 * own + stuck,
        "drift": own + size * (steps + 1) / FAULTY,
        "jump": own + size,
        "spike": own + SPIKE * size * (steps == np.argmax(np.isfinite(own))),
    }[kind]
    return Event(y, np.arange(len(x)) == station, np.zeros(len(withheld)))


EVENTS = dict.fromkeys(("whole field", "disc", "side", "scattered"), shift)
EVENTS |= dict.fromkeys(("stuck", "drift", "jump", "spike"), fault)


class Record:
    """A network under the model that `rgpr.choose` gives it."""

    def __init__(self, folder, network, method="auto"):
        given, withheld, place = read(folder, network)
        dates = np.unique(given.date)
        self.x, self.y = wide(given, network.value, place, dates)
        self.sites, self.truth = wide(withheld, network.value, place, dates)
        self.size = SIZE * np.nanstd(self.y[network.day :] - self.y[: -network.day])
        cycle = [network.cycle] if network.cycle else "none"
        settings = {"lonlat": "lon" in place, "cycle": cycle, "method": method}
        self.chosen = rgpr.choose(self.stream(self.y, 0), **settings)
        self.transform = self.chosen.transform

    def stream(self, y, first):
        x = np.tile(self.x, (len(y), 1, 1))
        return rgpr.Batch(x, y, time=first + np.arange(float(len(y))))

    def modelled(self, y):
        return y if self.transform is None else self.transform.forward(y)

    def run(self, state, y, first):
        return rgpr.simulate(state, self.stream(self.modelled(y), first))

    def starts(self, count):
        """The states at evenly spaced steps, from a quarter of the way on."""
        policy, y = self.chosen.policy, self.modelled(self.y)
        state = rgpr.start(rgpr.init(self.chosen.model, None, self.sites, policy=policy), policy)
        starts = np.linspace(len(y) // 4, len(y) - STEPS, count).astype(int)
        for step in range(starts[-1] + 1):
            if step in starts:
                yield step, state
            state, _ = rgpr.step(state, rgpr.Batch(self.x, y[step], time=float(step)))

    def error(self, run, truth):
        median = np.asarray(
            run.mean if self.transform is None else self.transform.inverse(run.mean)
        )
        return np.nanmean((median - truth) ** 2)

    def by_station(self, run):
        """Whether each station is a suspect at each step, in the order of `x`."""
        same = np.all(station_places(run.state)[:, None] == self.x, axis=2)
        return np.asarray(run.monitor.suspect)[:, : len(same)] @ same


def trial(record, start, state, kind, plain, random):
    """What came of one event, beside the `plain` run without it."""
    steps = slice(start, start + STEPS)
    size = record.size * (random.choice([-1, 1]) if np.nanmin(record.y) < 0 else 1)
    event = EVENTS[kind](kind, record.y[steps], record.x, record.sites, size, random)
    run = record.run(state, event.readings, start)
    suspect, alarm = record.by_station(run), np.asarray(run.alarm)
    if EVENTS[kind] is shift:
        signs = alarm[:2]
    elif kind == "spike":
        signs = np.asarray(run.monitor.set_aside)[:FAULTY, event.touched].any(axis=1)
    else:
        signs = suspect[:FAULTY, event.touched].any(axis=1)
    found = {
        "found": signs.any(),
        "delay": np.argmax(signs) if signs.any() else np.nan,
        "blamed": suspect[:, ~event.touched].any(axis=0).sum() / max(sum(~event.touched), 1),
        "error": record.error(run, record.truth[steps] + event.at_withheld),
        "plain": record.error(plain, record.truth[steps]),
    }
    if kind in ("disc", "side") and signs.any():
        place = np.asarray(run.monitor.place)[np.argmax(signs)]
        nearest = np.argmin(np.linalg.norm(record.x - place, axis=1))
        found["right"] = np.isfinite(place).all() and event.touched[nearest]
    elif kind in ("stuck", "drift", "jump") and signs.any():
        found["right"] = not suspect[-1, event.touched].any()
    return found


@jax.enable_x64(True)
def trials(arguments, network):
    """A row for each event at each date."""
    record, rows = Record(arguments.data, network, arguments.method), []
    random, hourly = np.random.default_rng(arguments.seed), network.day > 1
    for start, state in record.starts(arguments.trials):
        plain = record.run(state, record.y[start : start + STEPS], start)
        for kind in EVENTS:
            found = trial(record, start, state, kind, plain, random)
            rows.append({"network": network.title, "hourly": hourly, "kind": kind} | found)
    return pd.DataFrame(rows).astype({"found": float, "right": float})


def print_trials(table):
    """`right` is an alarm's centre lying in the region, or a sensor's being let back."""
    found = table.pivot_table("found", "network", "kind", sort=False).map("{:.0%}".format)
    harness.print_table(("Found", *map(str.capitalize, found)), found.itertuples())

    def figures(own):
        errors = own.groupby("network")[["error", "plain"]].mean()
        right = f"{own.right.mean():.0%}" if own.right.notna().any() else "–"
        ratio = np.median(errors.error / errors.plain) ** 0.5
        return f"{own.delay.mean():.1f}", right, f"{own.blamed.mean():.1%}", f"{ratio:.2f}"

    rows = []
    for kind, own in table.groupby("kind", sort=False):
        both = (figures(each) for _, each in own.groupby("hourly"))
        rows.append((kind.capitalize(), *map(" / ".join, zip(*both, strict=True))))
    header = "Steps of delay", "Placed, or let back", "Sound stations named", "Error ÷ untouched"
    harness.print_table(("Daily and monthly / hourly", *header), rows)


def injected(arguments):
    print_trials(pd.concat(trials(arguments, NETWORKS[name]) for name in arguments.networks))


def untouched(arguments):
    """The command on the records as they are, with its monitor and without."""
    rows = []
    for network in map(NETWORKS.get, arguments.networks):
        given, withheld, place = read(arguments.data, network)
        sites, truth = wide(withheld, network.value, place, np.unique(given.date))
        columns = dict(zip(("lon", "lat") if "lon" in place else "xy", place, strict=True))
        options = {"time": "date", "value": network.value, "at": pd.DataFrame(sites, columns=place)}
        default, fixed = (
            tables.run(given, method=arguments.method, policy=policy, **options, **columns)
            for policy in ("adaptive", "fixed")
        )
        errors = [np.nanmean((maps["mean"].values - truth) ** 2) for maps in (default, fixed)]
        lines = default.attrs["summary"].splitlines()
        alarms, years = int(default.alarm.sum()), len(truth) * network.years
        aside = next(line.split()[1] for line in lines if line.startswith("Outliers"))
        named = sum(line.startswith("Suspect") for line in lines)
        found = f"{alarms} in {years:.2f} years", f"{aside} of {len(given):,}"
        found += f"{named} of {given.station.nunique()}", f"{(errors[0] / errors[1]) ** 0.5:.3f}"
        rows.append((network.title, *found))
    header = "Network", "Alarms", "Readings set aside", "Stations named", "RMSE ÷ `fixed`"
    harness.print_table(header, rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--networks", nargs="+", choices=NETWORKS, default=list(NETWORKS))
    parser.add_argument("--trials", type=int, default=30, help="of each event, at as many dates")
    parser.add_argument("--method", choices=("auto", "window", "nearby"), default="auto")
    parser.add_argument("--seed", type=int, default=0)
    harness.main(parser, {"injected": injected, "untouched": untouched}, {})
