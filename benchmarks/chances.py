"""Whether the command's chances, quantiles and draws hold at stations that it never saw.

python benchmarks/chances.py DATA_FOLDER [--tables chances draws large] [--networks pm10 rain ...]
"""

import argparse
import tempfile
from pathlib import Path

import events
import harness
import numpy as np
import pandas as pd
import xarray as xr

from rgpr import tables

LEVELS = {"pm10": (20, 50), "rain": (0, 0.1, 1), "pm25": (75, 150), "tmax": (32,)}
QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
STATED = np.array([0, 0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 1])  # the edges of classes of chances


def mapped(folder, name, fold=2, **options):
    """The maps at a fifth of a network's stations, made from the rest, and their readings."""
    network = events.NETWORKS[name]
    given, withheld, place = events.read(folder, network, fold)
    sites, truth = events.wide(withheld, network.value, place, np.unique(given.date))
    columns = dict(zip(("lon", "lat") if "lon" in place else "xy", place, strict=True))
    sites = pd.DataFrame(sites, columns=place)
    return tables.run(
        given, time="date", value=network.value, at=sites, **columns, **options
    ), truth


def chances(arguments):
    """Each fifth of the stations is withheld in turn."""
    by_chance, by_quantile = [], []
    for name in arguments.networks:
        asked = {"exceed": LEVELS[name], "quantile": QUANTILES}
        maps, truth = zip(
            *(mapped(arguments.data, name, i, **asked) for i in range(5)), strict=True
        )
        maps, truth = (
            xr.concat(maps, "site", data_vars="minimal", coords="minimal", compat="override"),
            np.hstack(truth),
        )
        title, read = events.NETWORKS[name].title, np.isfinite(truth)
        for level in LEVELS[name]:
            stated, passed = maps[f"exceed_{level}"].values[read], truth[read] > level
            group = np.digitize(stated, STATED[1:-1])
            classes = (group == each for each in range(len(STATED) - 1))
            cells = (
                f"{stated[own].mean():.1%} / {passed[own].mean():.1%}" if own.sum() >= 20 else "–"
                for own in classes
            )
            by_chance.append((f"{title} above {level}", *cells))
        # With ties, as at zero in rain, a quantile is right anywhere between these two shares.
        below = (
            [compare(truth[read], maps[f"q{p}"].values[read]).mean() for p in QUANTILES]
            for compare in (np.less, np.less_equal)
        )
        pairs = (dict.fromkeys(f"{own:.1%}" for own in pair) for pair in zip(*below, strict=True))
        by_quantile.append((title, *map(" to ".join, pairs)))
    edges = (f"{a:.0%} to {b:.0%}" for a, b in zip(STATED, STATED[1:], strict=False))
    harness.print_table(("Stated / happened", *edges), by_chance)
    harness.print_table(("Readings below", *(f"q{p}" for p in QUANTILES)), by_quantile)


def draws(arguments):
    """The correlation of a place's errors on successive days, and the spread of its mean error."""
    rows = []
    for name in arguments.networks:
        maps, truth = mapped(arguments.data, name, draws=50, smooth=True)
        mean, random = maps["mean"].values, np.random.default_rng(0)
        noise = np.sqrt(maps.sd_reading**2 - maps.sd**2).values
        drawn = np.moveaxis(maps.draws.values, 1, 0)
        drawn = drawn + noise * random.normal(size=drawn.shape) + 0 * truth
        cells = []
        for readings in (drawn, truth[None]):
            z = (readings - mean) / maps.sd_reading.values
            lagged = (np.nanmean(z[:, lag:] * z[:, :-lag]) / np.nanmean(z**2) for lag in (1, 30))
            cells.append([*lagged, np.sqrt(np.nanmean(np.nanmean(z, axis=2) ** 2))])
        both = (f"{a:.2f} / {b:.2f}" for a, b in zip(*cells, strict=True))
        rows.append((events.NETWORKS[name].title, *both))
    header = "Correlation after 1 step", "After 30", "RMS of the mean over sites"
    harness.print_table(("Standardised errors, drawn / real", *header), rows)


def large(arguments):
    """100 draws of one map of 100,000 nodes, by the whole command."""
    rain = pd.read_csv(arguments.data / events.NETWORKS["rain"].file)
    scene = pd.read_csv(arguments.data / "clouded_scene_real_clear.csv.gz")
    cases = {
        "A month of NOAA rain, as stations": (rain[rain.date < "1991-05"], "stations"),
        "The same, in a window": (rain[rain.date < "1991-05"], "window"),
        "The clouded scene, in an atlas": (scene.assign(date="2016-08-04"), "nearby"),
    }
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for title, (table, method) in cases.items():
            table.to_csv(readings := f"{folder}/readings.csv", index=False)
            value = next(name for name in table if name.startswith(("rain", "temp")))
            spacing = np.sqrt(np.ptp(table.lon) * np.ptp(table.lat) / 100_000)
            command = ["-m", "rgpr", "run", readings, f"--value={value}", f"--method={method}"]
            command += [
                f"--spacing={spacing}",
                "--every=3650d",
                f"--out={folder}/maps.nc",
                "--quiet",
            ]
            both = (harness.process(*command, *more, quiet=True) for more in ([], ["--draws=100"]))
            rows.append((title, *(f"{seconds:.0f} s, {peak:.2f} GB" for seconds, peak in both)))
    harness.print_table(("100,000 nodes", "The map", "With 100 draws"), rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--networks", nargs="+", choices=LEVELS, default=["pm10", "rain"])
    harness.main(parser, {"chances": chances, "draws": draws, "large": large}, {})
