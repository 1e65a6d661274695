"""`rgpr.choose` gives the command's choices, and the library's other statistics match it too."""

import jax
import numpy as np
import pandas as pd
import pytest

import rgpr
from rgpr import policies, tables, transforms
from rgpr._choose.readings import Readings

DAYS, STATIONS = 30, 14
NAMES = {"time": "day", "lon": "lon", "lat": "lat", "value": "v"}
SITES = pd.DataFrame({"lon": [6.0, 8.5], "lat": [47.0, 46.2]})


def network(scattered=False):
    random, day = np.random.default_rng(0), np.arange(float(DAYS))
    x = random.uniform([5, 45], [10, 50], (DAYS if scattered else 1, STATIONS, 2)).round(3)
    x = np.broadcast_to(x, (DAYS, STATIONS, 2))
    field = np.sin(x[..., 0] / 2 + day[:, None] / 3) + np.cos(x[..., 1] / 2 - day[:, None] / 5)
    return x, 280 + 5 * field + random.normal(0, 0.5, field.shape), day


def table_of(x, y, day):
    columns = np.c_[np.repeat(day, y.shape[1]), x.reshape(-1, 2), y.ravel()]
    return pd.DataFrame(columns, columns=list(NAMES.values()))


@pytest.mark.parametrize(
    ("method", "rain"),
    [
        ("stations", False),
        ("stations", True),
        pytest.param("window", False, marks=pytest.mark.slow),
        pytest.param("nearby", False, marks=pytest.mark.slow),
    ],
)
def test_with_simulate_it_makes_the_maps_of_the_command(method, rain):
    x, y, day = network(scattered=method != "stations")
    y = np.maximum(y - 280, 0) ** 2 if rain else y
    # An opening of the whole record leaves the command nothing to fit again.
    settings = {"opening": y.size} | ({"method": method} if method == "nearby" else {})
    chosen = rgpr.choose(rgpr.Batch(x, y, time=day), lonlat=True, **settings)
    assert chosen.method == method
    assert isinstance(chosen.transform, transforms.Sqrt) if rain else chosen.transform is None

    stream = rgpr.Batch(x, chosen.transform.forward(y) if rain else y, time=day)
    run = rgpr.simulate(chosen.model, stream, targets=SITES, policy=chosen.policy)
    field = rgpr.Field(run.mean, run.variance)
    if rain:  # The command then estimates a reading, whose noise adds to its mean.
        field = chosen.transform.back(rgpr.predict(run.state.window, SITES, noise=True))
        settings["transform"] = "sqrt"  # Left to itself, it would also allow for the many zeros.
    maps = tables.run(table_of(x, y, day), at=SITES, **NAMES, **settings)
    maps = maps.isel(time=-1) if rain else maps
    # The command takes a day's readings in another order, which an atlas's results depend on.
    tolerance = 0.3 if method == "nearby" else 1e-4
    np.testing.assert_allclose(field.mean, maps["mean"], atol=tolerance)
    np.testing.assert_allclose(
        field.variance**0.5, maps["sd_reading" if rain else "sd"], atol=tolerance
    )


def test_a_quiet_opening_decides_neither_the_model_nor_the_floor():
    x, y, day = network()
    z = (y - 280) / 2 * np.where(day < 11, 0.01, 1)[:, None]
    chosen = rgpr.choose(rgpr.Batch(x, np.exp(z), time=day), lonlat=True, transform="log")
    assert 0.1 < chosen.model.noise_variance**0.5 < 0.4
    np.testing.assert_allclose(chosen.transform.forward(np.exp(z)), z, atol=1e-12)


def test_settings_override_it_and_the_summary_names_them():
    x, y, day = network()
    given = {"lengthscale": 300.0, "timescale": 4.0, "field_sd": 5.0, "noise_sd": 0.5}
    chosen = rgpr.choose(rgpr.Batch(x, y, time=day), lonlat=True, policy="fixed", **given)
    kernel = chosen.model.kernel.kernel
    found = kernel.lengthscale, chosen.model.timescale, kernel.variance, chosen.model.noise_variance
    np.testing.assert_allclose(found, [300, 4, 25, 0.25])
    assert isinstance(chosen.policy, policies.Fixed)
    assert "300 km (lengthscale)" in chosen.summary and "--" not in chosen.summary


def test_it_works_in_single_precision_and_without_times():
    with jax.enable_x64(False):
        x, y, _ = network()
        stream = rgpr.Batch(x[:1], y[:1])
        chosen = rgpr.choose(stream)
        run = rgpr.simulate(chosen.model, stream, targets=x[0], policy=chosen.policy)
        assert run.mean.dtype == np.float32 and not jax.config.jax_enable_x64
    assert np.std(run.mean[0] - y[0]) < 0.5 * np.std(y[0])


@pytest.mark.parametrize(
    ("options", "error", "cause"),
    [
        ({"lonlat": True, "covariates": 1}, ValueError, "a longitude and a latitude"),
        ({"method": "kriging"}, ValueError, "method"),
        ({"transform": "direction"}, ValueError, "cosine"),
        ({"timescale": -1.0}, ValueError, "timescale"),
        ({"cycle": "24h"}, ValueError, "cycle takes numbers"),
        ({"cycle": [7, "none"]}, ValueError, "cycle none cannot be given with others"),
        ({"cycle": 1.0}, ValueError, "readings every 1 cannot show a cycle of 1"),
        ({"spacing": 1.0}, TypeError, "spacing"),
    ],
)
def test_a_mistake_names_its_cause(options, error, cause):
    x, y, day = network()
    with pytest.raises(error, match=cause):
        rgpr.choose(rgpr.Batch(x, y, time=day), **options)


def test_a_stream_with_no_reading_is_refused():
    x, y, day = network()
    with pytest.raises(ValueError, match="reading"):
        rgpr.choose(rgpr.Batch(x, y * np.nan, time=day))


def test_the_hashes_in_saved_states_are_those_of_pandas():
    x, y, day = network()
    table = table_of(x, y, day)
    readings = Readings(table.day.values, table[["lon", "lat"]].values, table[["v"]].values)
    wanted = pd.util.hash_pandas_object(table, index=False)
    np.testing.assert_array_equal(readings.fingerprints(), wanted)


@pytest.mark.slow
def test_on_a_real_winter_it_is_within_two_percent_of_the_command(data_dir):
    table = pd.read_csv(data_dir / "noaa_tmax_winter_1990_91.csv.gz")
    wide = table.pivot_table("tmax_f", "date", ["lon", "lat"])
    places, y = wide.columns.to_frame(index=False), wide.to_numpy()
    held_out = np.arange(len(places)) % 5 == 0
    x = np.tile(places[~held_out], (len(y), 1, 1))
    stream = rgpr.Batch(x, y[:, ~held_out], time=np.arange(float(len(y))))
    chosen = rgpr.choose(stream, lonlat=True)
    run = rgpr.simulate(chosen.model, stream, targets=places[held_out], policy=chosen.policy)
    names = {"time": "date", "lon": "lon", "lat": "lat", "value": "tmax_f"}
    maps = tables.run(table.merge(places[~held_out]), at=places[held_out], **names)
    library, command = (
        np.nanmean((np.asarray(mean) - y[:, held_out]) ** 2) ** 0.5
        for mean in (run.mean, maps["mean"])
    )
    print(library, command)
    assert library == pytest.approx(command, rel=0.02)
