"""Floats, a satellite, two clouded scenes and a simulated planet, mapped with the defaults.

Usage: python benchmarks/planet.py DATA_FOLDER [--tables argo scene ...] [--keep FOLDER]
"""

import argparse
import functools
import tempfile
import time
from pathlib import Path

import harness
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

import rgpr
from rgpr import approx, kernels, policies

jax.config.update("jax_enable_x64", True)

OCEANS = {
    "Argo": ("argo_temp_2016.csv.gz", "day", "temp100", 1.0),
    "Jason-3": ("jason3_wind_2016.csv.gz", "time_s", "windspeed", 86400.0),
}
SCORES, COSTS = ("RMSE", "NLPD", "95% coverage"), ("Seconds", "Peak GB")
BATCH, NOISE = 128, 0.2**2


def command(folder, name, readings, when, value, *flags, sites=None):
    """The result of `rgpr run`, and the time and memory of a first run ever."""
    source, out = folder / f"{name}-readings.csv", folder / f"{name}.nc"
    readings.to_csv(source, index=False)
    if sites is not None:
        sites[["lon", "lat"]].to_csv(folder / f"{name}-sites.csv", index=False)
        flags, out = (*flags, "--at", folder / f"{name}-sites.csv"), out.with_suffix(".csv")
    columns = f"--time={when}", "--lon=lon", "--lat=lat", f"--value={value}"
    out.unlink(missing_ok=True)
    with tempfile.TemporaryDirectory() as cache:
        line = "-m", "rgpr", "run", source, *columns, *flags, "--quiet", "--out", out
        seconds, peak = harness.process(*line, XDG_CACHE_HOME=cache)
    costs = f"{seconds:.0f}", f"{peak:.2f}"
    return (xr.load_dataset(out) if sites is None else pd.read_csv(out)), costs


def scores(truth, mean, sd):
    error, sd = np.asarray(truth) - np.asarray(mean), np.asarray(sd)
    nlpd = np.mean((error / sd) ** 2 / 2 + np.log(np.sqrt(2 * np.pi) * sd))
    figures = np.sqrt(np.mean(error**2)), nlpd, np.mean(np.abs(error) < 1.96 * sd)
    return tuple(f"{figure:.3f}" for figure in figures)


def own_scores(maps):
    names = "forecast_rmse", "window_mean_rmse", "forecast_coverage"
    return tuple(f"{np.ravel(maps.attrs[name])[0]:.3f}" for name in names)


def argo(arguments):
    """1,000 readings from February on, each estimated from that day's others and earlier ones."""
    table = pd.read_csv(arguments.data / OCEANS["Argo"][0])
    table["day"] = np.floor(table.day)
    held = table[table.day >= 736361].sample(1000, random_state=0)
    maps, costs = command(
        arguments.keep, "argo", table.drop(held.index), "day", "temp100", sites=held
    )
    rows = np.searchsorted(maps.day.unique(), held.day) * len(held) + np.arange(len(held))
    found = maps.iloc[rows]
    row = "Argo, held out", *scores(held.temp100, found["mean"], found.sd_reading), *costs
    harness.print_table(("Work", *SCORES, *COSTS), [row])


def forecasts(arguments):
    """By the library: fit on the first third, then forecast each later batch from all before."""
    rows = []
    for name, (file, when, value, day) in OCEANS.items():
        table = pd.read_csv(arguments.data / file).sort_values(when, kind="stable")
        table[when] = (table[when] - table[when].min()) / day
        cells = table[["lon", "lat", value, when]].to_numpy()[: len(table) // BATCH * BATCH]
        cells = cells.reshape(-1, BATCH, 4)
        stream, third = (
            rgpr.Batch(cells[..., :2], cells[..., 2], time=cells[..., 3]),
            len(cells) // 3,
        )
        variance, span = cells[:third, :, 2].var(), cells[third, 0, 3]
        short = kernels.Component(kernels.Matern12(0.3 * variance, np.full(3, 500.0)), span / 3)
        long = kernels.Component(kernels.Matern32(0.7 * variance, np.full(3, 3000.0)), 2 * span)
        model = rgpr.Model(kernels.LonLat(short + long), 0.03 * variance, trend="constant")
        policy, start = policies.Nearby(2**15), time.perf_counter()
        opening = jax.tree.map(lambda column, end=third: column[:end], stream)
        model = rgpr.fit(model, opening, policy=policy, fixed=["mean"])
        fitted = time.perf_counter()
        run = rgpr.simulate(model, stream, policy=policy, save=("forecast", "alarm"))
        mean, sd = run.forecast.mean[third:], np.sqrt(run.forecast.variance[third:])
        seconds = f"{fitted - start:.0f}", f"{time.perf_counter() - fitted:.0f}"
        rows.append((name, *scores(stream.y[third:], mean, sd), int(run.alarm.sum()), *seconds))
    harness.print_table(("Data", *SCORES, "Alarms", "Seconds to fit", "to run"), rows)


def oceans(arguments):
    """By the command, which scores its own forecasts from the first reading on."""
    rows = []
    for name, (file, when, value, _) in OCEANS.items():
        maps, costs = command(arguments.keep, name, pd.read_csv(arguments.data / file), when, value)
        rows.append((name, *own_scores(maps), *costs))
    harness.print_table(("Data", "RMSE", "By the plain mean", "95% coverage", *COSTS), rows)


def scene(arguments):
    """The simulated scene of Heaton et al. (2019), estimated under its clouds."""
    table = pd.read_csv(arguments.data / "clouded_scene_simulated.csv.gz")
    clear, hidden = table[table.clouded == 0], table[table.clouded == 1]
    found, costs = command(arguments.keep, "scene", clear, "date", "temp", sites=hidden)
    row = "Clouded scene", *scores(hidden.temp, found["mean"], found.sd_reading), *costs
    harness.print_table(("Work", *SCORES, *COSTS), [row])


def masked(arguments):
    """The clear pixels of the same study's real scene, under moved copies of its clouds."""
    table = pd.read_csv(arguments.data / "clouded_scene_real_clear.csv.gz")
    spacing = np.diff(np.unique(table.lon)).mean()
    pixel = tuple(np.rint((a - a.min()) / spacing).astype(int) for a in (table.lat, table.lon))
    cloud = np.ones(np.max(pixel, axis=1) + 1, bool)
    cloud[pixel] = False
    masks = {
        "Shifted": np.roll(cloud, (150, 250), (0, 1)),
        "Turned": np.roll(cloud[::-1, ::-1], (110, -100), (0, 1)),
        "Flipped": np.roll(cloud[::-1], 250, 1),
    }
    rows = []
    for name, mask in masks.items():
        clear, hidden = table[~mask[pixel]], table[mask[pixel]]
        dated = clear.assign(date="2016-08-04")
        found, _ = command(arguments.keep, name, dated, "date", "temp", sites=hidden)
        rows.append((name, "The command", *scores(hidden.temp, found["mean"], found.sd_reading)))
        fitted = approx.fit(approx.Vecchia(kernels.Matern12()), clear[["lon", "lat"]], clear.temp)
        found = approx.predict(fitted, hidden[["lon", "lat"]], noise=True)
        rows.append((name, "Vecchia", *scores(hidden.temp, found.mean, np.sqrt(found.variance))))
    harness.print_table(("Clouds", "Method", *SCORES), rows)


def scattered(random, count):
    lat = np.degrees(np.arcsin(random.uniform(-1, 1, count)))
    return pd.DataFrame({"lon": random.uniform(-180, 180, count), "lat": lat}).round(3)


def unit_vectors(table):
    lon, lat = np.radians(table[["lon", "lat"]].to_numpy().T)
    return np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def with_weather(table, random):
    """Drifting waves of many lengths, seen with a noise of 0.2."""
    unit, day = unit_vectors(table), table.day.to_numpy()
    level = random.normal(0, 0.2, len(table))
    for number in np.geomspace(1, 30, 60):
        phase = number * random.normal(size=3) @ unit + random.normal(0, 0.02 * number) * day
        level += np.cos(phase + random.uniform(0, 2 * np.pi)) / number**0.7
    return table.assign(level=np.round(level, 3))


def scaling(arguments):
    """Readings at random places and times, 10,000 a day, mapped daily."""
    rows = []
    for count in arguments.readings:
        random = np.random.default_rng(0)
        table = scattered(random, count).assign(day=np.arange(1, count + 1) / 10_000)
        table = with_weather(table, random)
        maps, costs = command(arguments.keep, f"globe-{count}", table, "day", "level", "--every=1")
        rows.append((f"{count:,}", *own_scores(maps), *costs))
    harness.print_table(("Readings", "RMSE", "By the plain mean", "95% coverage", *COSTS), rows)


def network(arguments):
    """4,000 stations for 12 days, estimated at 200 others."""
    random = np.random.default_rng(0)
    places = scattered(random, 4200).assign(held=np.arange(4200) < 200)
    table = with_weather(pd.DataFrame({"day": range(12)}).merge(places, how="cross"), random)
    given, held, sites = table[~table.held], table[table.held], places[places.held]
    found, costs = command(arguments.keep, "network", given, "day", "level", sites=sites)
    row = "4,000 stations", *scores(held.level, found["mean"], found.sd_reading), *costs
    harness.print_table(("Work", *SCORES, *COSTS), [row])


def local_refit(held, points, neighbours):
    """Moving-window kriging as SciPy does it best: a new k-d tree, then one batch of solves.

    Rows are three coordinates in lengthscales, the time in timescales, and the reading.
    """
    tree = KDTree(held[:, :4], leafsize=32, balanced_tree=False, compact_nodes=False)
    near = held[tree.query(points[:, :4], neighbours, workers=-1)[1]]
    return jax.device_get(kriged(near, points))


@jax.jit
@jax.vmap
def kriged(near, point):
    rows = jnp.vstack([near, point])
    squared = 3 * sum((rows[:, None, i] - rows[:, i]) ** 2 for i in range(3))
    lag = jnp.abs(rows[:, None, 3] - rows[:, 3])
    joint = (1 + jnp.sqrt(squared)) * jnp.exp(-jnp.sqrt(squared) - lag)
    lower = jnp.linalg.cholesky(joint[:-1, :-1] + NOISE * jnp.eye(len(near)))
    white = jax.scipy.linalg.solve_triangular(lower, jnp.c_[joint[-1, :-1], near[:, 4]], lower=True)
    return white[:, 0] @ white[:, 1], 1 - white[:, 0] @ white[:, 0]


def steps(arguments):
    """Forecast a batch, take it in and map 256 places, against local kriging done afresh."""
    rows, count, length, memory = [], 48, 1500.0, 30.0
    model = rgpr.Model(kernels.LonLat(kernels.Matern32(1.0, length)), NOISE, timescale=memory)
    for held in arguments.readings:
        random, total = np.random.default_rng(0), held + count * BATCH
        table = with_weather(scattered(random, total).assign(day=np.arange(total) / 10_000), random)
        x, y, day = table[["lon", "lat"]].to_numpy(), table.level.to_numpy(), table.day.to_numpy()
        x_, y_, day_ = (a[held:].reshape(count, BATCH, *a.shape[1:]) for a in (x, y, day))
        stream, seconds = rgpr.Batch(x_, y_, time=day_), []
        for options in ({}, {"regional": False, "false_alarm_rate": None}):
            policy = policies.Nearby(held, **options)
            atlas = rgpr.init(model, None, x[:256], policy=policy)
            atlas = rgpr.append(atlas, rgpr.Batch(x[:held], y[:held], time=day[:held]))
            run = functools.partial(rgpr.simulate, rgpr.start(atlas, policy), stream)
            ours = np.asarray(run().forecast.mean)
            seconds.append(min(harness.seconds(run) for _ in range(2)) / count)

        cells = np.c_[unit_vectors(table).T * 6371 / length, day / memory, y]
        theirs, times = [], []
        for start in range(held, total, 4 * BATCH):
            # One tree serves this batch's forecast and the map that follows the batch before.
            points = np.r_[cells[start : start + BATCH], cells[:256]]
            points[BATCH:, 3], begun = cells[start - 1, 3], time.perf_counter()
            theirs.append(local_refit(cells[start - held : start], points, policy.neighbours)[0])
            times.append(time.perf_counter() - begun)
        errors = (mean - y_[::4] for mean in (ours[::4], np.array(theirs)[:, :BATCH]))
        rows.append(
            (
                f"{held:,}",
                *(f"{1e3 * each:.0f}" for each in (*seconds, min(times))),
                f"{min(times) / seconds[1]:.1f}×",
                *(f"{np.sqrt(np.mean(error**2)):.3f}" for error in errors),
            )
        )
    header = "Held", "Atlas, ms", "Plain atlas, ms", "Local refit, ms", "Refit over plain"
    harness.print_table((*header, "Plain RMSE", "Refit RMSE"), rows)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        parser = argparse.ArgumentParser(description=__doc__)
        parser.add_argument("data", type=Path)
        parser.add_argument("--keep", type=Path, default=Path(scratch), help="a folder for results")
        parser.add_argument("--readings", type=int, nargs="+", default=[100_000, 1_000_000])
        parts = argo, forecasts, oceans, scene, masked, network, steps, scaling
        harness.main(parser, {part.__name__: part for part in parts}, {})
