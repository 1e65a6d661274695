import base64
import dataclasses
import html
import importlib.metadata
import io
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from command import rgpr_run
from PIL import Image

from rgpr.tables._mapping import job
from rgpr.tables._resuming import checkpoint

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("folder", "scripted")]
HOSTILE = "</script><script>alert(1)</script><img src=x onerror=alert(2)> $data"
DESKTOP = {"viewport": {"width": 1200, "height": 800}}
PHONE = {"viewport": {"width": 375, "height": 667}, "has_touch": True, "is_mobile": True}
WILD, EXTREME = 2, 10
ORANGE, PURPLE = (224, 112, 0, 255), (192, 19, 181, 255)


@pytest.fixture(scope="module")
def browser():
    api = pytest.importorskip("playwright.sync_api")
    if (chromium := shutil.which("chromium")) is None:
        pytest.skip("needs Chromium")
    with api.sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium)


@pytest.fixture
def open_report(browser):
    """Fails the test if the page raises an error, opens a dialog or asks for another file."""
    pages, trouble = [], []

    def open_report(path="report.html", device=DESKTOP, address=""):
        pages.append(page := browser.new_page(**device))
        page.set_default_timeout(20_000)
        page.on("pageerror", trouble.append)
        page.on("console", trouble.append)
        page.on("dialog", lambda dialog: (trouble.append(dialog), dialog.dismiss()))
        page.on("request", lambda asked: "report.html" in asked.url or trouble.append(asked))
        page.goto(Path(path).resolve().as_uri() + address)
        page.wait_for_selector("body[data-ready]", timeout=120_000)
        return page

    yield open_report
    for page in pages:
        page.close()
    assert not trouble


@pytest.fixture
def outliers(scripted, monkeypatch):
    """Sets aside a suspect's readings and any value over 100. Those under 200 may be real."""
    maps = job.Job.maps

    def judged(*arguments):
        for latest in maps(*arguments):
            place, values = latest.readings.place, latest.readings.values
            is_suspect = np.isin(place[:, 1:], [lat for _, lat in latest.suspects])
            flags = {"set_aside": is_suspect | (values > 100), "extreme": abs(values - 150) < 50}
            yield dataclasses.replace(latest, **flags)

    monkeypatch.setattr(job.Job, "maps", judged)


@pytest.fixture
def network(stations):
    """Numbered stations with two values. On 2 March one has a wild `temp`, and one an extreme."""
    stations = stations.assign(name=stations.index % 12, wet=2 * stations.temp)
    stations.loc[[12 + WILD, 12 + EXTREME], "temp"] = 432, 150
    return stations


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    return tmp_path_factory.mktemp("shared") / "report.html"


@pytest.fixture
def full(shared, network, outliers, boxes):
    """The report of a resumed run that has alarms, a suspect, outliers, a region and two values."""
    if not shared.exists():
        regions = boxes("r.geojson", {"West": (173, -15, 178, -9)})
        options = {"station": "name", "units": "K", "regions": regions, "spacing": 1}
        for rows, report in ((network[:60], None), (network, shared)):
            rgpr_run(rows, "--value=wet", out="maps.nc", state="s.npz", report=report, **options)
    return shared


def contents(path="report.html"):
    text = Path(path).read_text("utf-8")
    return json.loads(re.search(r'"application/json">(.*?)</script>', text)[1])


def pointing_at(page, lon, lat):
    """The pixel of a place, on a map that is not zoomed. The axes take 44 pixels and 20."""
    west, east, south, north = (data := json.loads(page.text_content("#data")))["box"]
    size = page.locator("#mean").bounding_box()
    width, height = size["width"] - 44, size["height"] - 20
    scale = min(width / (east - west), height / (north - south) / data["aspect"])
    return {
        "x": 44 + width / 2 + scale * (lon - (west + east) / 2),
        "y": height / 2 - scale * data["aspect"] * (lat - (south + north) / 2),
    }


def in_sight(page, selector):
    """Is all of it on the screen, below the bar of controls?"""
    box, bar = (page.locator(each).bounding_box() for each in (selector, "nav"))
    return bar["y"] + bar["height"] <= box["y"] <= page.viewport_size["height"] - box["height"]


def written(page, canvas):
    """The texts that are drawn on a canvas, each with its x and y."""
    spy = """canvas => {
        const pen = canvas.getContext("2d"), found = [];
        pen.fillText = (text, x, y) => found.push([text, [x, y]]);
        dispatchEvent(new Event("resize"));
        delete pen.fillText;
        return found;
    }"""
    return dict(page.locator(canvas).evaluate(spy))


def pixels(page, canvas):
    image = base64.b64decode(picture(page, canvas).split(",")[1])
    return np.asarray(Image.open(io.BytesIO(image))).astype(int)


def has_colour(image, colour):
    return (np.abs(image - colour).max(axis=-1) < 12).any()


def drag(page, *fingers):
    """Move some fingers over the map, each given as its start and its shift from the centre."""
    box, session = page.locator("#mean").bounding_box(), page.context.new_cdp_session(page)
    centre = np.array([box["x"] + box["width"] / 2, box["y"] + box["height"] / 2])
    for share in np.linspace(0, 1, 5):
        at = (centre + start + share * np.array(shift) for start, shift in fingers)
        points = [{"x": x, "y": y, "id": i} for i, (x, y) in enumerate(at)]
        kind = "touchMove" if share else "touchStart"
        session.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})
    session.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})
    page.evaluate("new Promise(requestAnimationFrame)")


def picture(page, canvas):
    return page.locator(canvas).evaluate("canvas => canvas.toDataURL()")


def test_the_report_can_be_explored_and_keeps_text_as_text(stations, boxes, open_report):
    south = stations.lat.idxmin()
    stations["name"] = [HOSTILE if row % 12 == south else f"S{row % 12}" for row in stations.index]
    stations.loc[100, "temp"] = np.nan
    regions = boxes("r.geojson", {"=1+1": (173, -15, 178, -9)})
    options = {"station": "name", "units": "<b>K", "regions": regions, "spacing": 1, "ahead": "1d"}
    rgpr_run(stations, out="maps.nc", report="report.html", **options)
    page = open_report()
    assert page.text_content("#now") == "2024-03-10"
    assert "line 102" in page.text_content("#skipped")
    assert "700 km" in page.text_content("#choices")
    assert HOSTILE in page.text_content("#suspects") and not page.locator("[onerror]").count()

    before = picture(page, "#mean")
    page.fill("#time", "1")
    assert page.text_content("#now") == "2024-03-02" and picture(page, "#mean") != before
    page.hover("#mean", position=pointing_at(page, 177, -12))
    assert page.text_content("#tip") == "2024-03-02\n12°S 177°E\nEstimate 178 ± 12 <b>K"

    before, station = picture(page, "#series"), stations.iloc[12 + south]
    page.click("#mean", position=pointing_at(page, station.lon, station.lat))
    assert page.text_content("#series-title").startswith(HOSTILE)
    assert f"Reading {station.temp}" in page.text_content("#tip")
    assert picture(page, "#series") != before

    page.click("#alarms button >> nth=1")
    assert page.text_content("#now") == "2024-03-03"
    assert "within 300 km" in page.text_content("#alarms")
    page.select_option("#chooser", label="=1+1")
    assert page.text_content("#series-title") == "=1+1"
    page.click("#play")
    page.wait_for_selector("#now:text('2024-03-11 (forecast)')")


def test_the_numbers_follow_the_day_under_a_resting_pointer(full, open_report):
    page = open_report(full)
    page.click("#mean", position=pointing_at(page, 177, -12))
    for day in (9, 8):
        page.keyboard.press("ArrowLeft")
        estimate = f"Estimate {177 + day - 1} ± 12 K"
        assert page.text_content("#tip") == f"2024-03-0{day}\n12°S 177°E\n{estimate}"
        assert page.text_content("#readout") == f"2024-03-0{day}: {estimate}."
    assert page.text_content("#meaning").startswith("± is one standard deviation")
    ends = re.search(r"from (\d+) to (\d+) K", page.text_content("#meaning")).groups()
    assert list(map(float, ends)) == pytest.approx([184 - 1.96 * 13, 184 + 1.96 * 13], abs=1)
    page.locator("#play").press("Enter")
    page.wait_for_selector("#tip:has-text('Estimate 186')")


def test_the_keyboard_reaches_places_and_a_reload_keeps_them(full, network, open_report):
    page = open_report(full, address="#time=never&value=none&at=station+nobody")
    names = page.locator("optgroup[label=Stations] option").all_text_contents()
    assert names == list(map(str, range(12)))
    visited = [int(page.input_value("#chooser").split()[1])]
    for _ in range(2):
        page.keyboard.press("Shift+ArrowUp")
        visited.append(int(page.input_value("#chooser").split()[1]))
    assert np.all(np.diff(network.lat[visited]) > 0)
    page.keyboard.press("ArrowLeft")
    page.select_option("#value", "wet")
    expected = f"2024-03-09: Reading {network.wet[8 * 12 + visited[-1]]:g} K."
    assert (before := page.text_content("#readout")).startswith(expected)
    page.reload()
    page.wait_for_selector("body[data-ready]")
    assert page.text_content("#readout") == before and page.input_value("#value") == "wet"

    page.select_option("#chooser", label="West")
    assert page.text_content("#readout") == "2024-03-09: Mean 184 ± 0.5 K."


def test_readings_that_were_set_aside_are_counted_and_marked(full, network, open_report):
    page = open_report(full, address=f"#time=2024-03-02&at=station+{WILD}")
    assert "Reading 432 K (set aside)." in page.text_content("#readout")
    # The suspect is kept out for eight days.
    assert re.search("10 readings. 1 may be real", page.text_content("#set-aside-count"))
    assert "Set aside: 1Set aside, may be real: 1Suspect" in page.text_content("#legend")
    image = pixels(page, "#mean")
    for station, colour in ((WILD, ORANGE), (EXTREME, PURPLE)):
        x, y = map(round, pointing_at(page, network.lon[station], network.lat[station]).values())
        assert has_colour(image[y - 10 : y + 10, x - 10 : x + 10], colour)
    assert max(float(text) for text in written(page, "#series") if text.isdigit()) < 432

    page.click("#set-aside tr:has-text('150 K') button")
    assert "Reading 150 K (set aside, but may be real)" in page.text_content("#readout")
    page.select_option("#value", "wet")
    assert "set aside" not in page.text_content("#readout")
    assert page.locator("#set-aside tr").count() == 8
    assert not has_colour(pixels(page, "#mean"), PURPLE)


@pytest.mark.parametrize("device", [DESKTOP, PHONE], ids=["desktop", "phone"])
def test_a_suspect_is_shown_with_the_days_it_was_kept_out(full, open_report, device):
    page = open_report(full, device)
    page.click("#play")
    page.click("#suspects button")
    assert page.text_content("#play") == "Play"
    assert in_sight(page, "#series") and in_sight(page, "#readout")
    assert re.match(r"2024-03-03: Reading .* \(set aside: a suspect", page.text_content("#readout"))
    # Ten days lie between these margins, and the shading starts halfway from the second.
    image = pixels(page, "#series")[:, 52:-14]
    is_shaded = (np.abs(image - (217, 45, 32, 56)).max(axis=-1) < 8).any(axis=0)
    assert np.flatnonzero(is_shaded)[[0, -1]] / len(is_shaded) == pytest.approx(
        [1 / 6, 1], abs=0.03
    )


def test_a_phone_can_pick_a_day_and_a_place_and_move_the_map(full, network, open_report):
    page = open_report(full, PHONE)
    assert page.evaluate("document.documentElement.scrollWidth") == 375
    page.fill("#date", "2024-03-05")
    for button in ("#previous", "#previous", "#next"):
        page.tap(button)
    assert page.text_content("#now") == page.input_value("#date") == "2024-03-04"
    station = network.iloc[3 * 12 + WILD]
    page.tap("#play")
    page.tap("#mean", position=pointing_at(page, station.lon, station.lat))
    assert page.text_content("#play") == "Play"
    page.fill("#date", "2024-03-04")
    assert f"2024-03-04: Reading {station.temp:g} K. Estimate" in page.text_content("#readout")
    assert all(in_sight(page, each) for each in ("#mean", "#readout", "#meaning", "#series"))

    def height_of(label):
        return written(page, "#mean")[label][1]

    drag(page, ((0, -20), (0, -20)), ((0, 20), (0, 20)))
    page.locator("#mean.zoomed").wait_for()
    label = min(
        (text for text in written(page, "#mean") if text.endswith("S")),
        key=lambda text: abs(height_of(text) - 80),
    )
    before, scrolled = height_of(label), page.evaluate("scrollY")
    drag(page, ((0, 0), (0, 40)))
    assert height_of(label) == pytest.approx(before + 40, abs=2)
    assert page.evaluate("scrollY") == scrolled


def test_the_maps_have_coordinates_and_keys_that_admit_to_clipping(full, open_report):
    page = open_report(full, address="#time=2024-03-02")
    labels, at = written(page, "#mean"), pointing_at(page, 180, -10)
    assert (labels["180°"][0], labels["10°S"][1]) == pytest.approx((at["x"], at["y"]), abs=1)
    west, east, *_ = contents(full)["box"]
    assert f"runs from {west + 1.5:g} to {east + 0.5:g} K" in page.text_content("#mean-note")
    # Only the readings lie beyond the estimates' colours, on both sides.
    assert re.search(r"clipped below [\d.]+ and above", page.text_content("#mean-note"))
    assert pixels(page, "#mean-key")[7, 10, 3] == 255
    page.uncheck("#dots")
    page.check("#own-scale")
    assert "clipped" not in page.text_content("#mean-note")
    assert pixels(page, "#mean-key")[7, 10, 3] == 0


def test_the_shores_come_with_their_licences(full):
    text = html.unescape(full.read_text("utf-8"))
    assert "GSHHG" in text and "GNU Lesser General Public License, version 3 or later" in text
    for name in ("COPYING", "COPYING.LESSER"):
        assert importlib.metadata.distribution("basemap-data").read_text(f"licenses/{name}") in text


def test_earlier_outliers_are_reported_from_the_state_alone(network, outliers, open_report):
    options = {"station": "name", "spacing": 2, "out": "maps.nc", "state": "s.npz"}
    rgpr_run(network[:60], **options)
    older = checkpoint.load(Path("s.npz"))
    rgpr_run(network[60:], report="report.html", **options)
    page = open_report(address=f"#time=2024-03-02&at=station+{EXTREME}")
    assert "Reading 150 (set aside, but may be real)" in page.text_content("#readout")
    assert "10 readings" in page.text_content("#set-aside-count")
    page.click("#previous")
    assert "No reading on this page" in page.text_content("#readout")

    # An earlier release only counted them.
    journal = dataclasses.replace(older.journal, set_aside=None, extremes=None)
    progress = dataclasses.replace(older.progress, outliers=1000)
    checkpoint.save(Path("s.npz"), dataclasses.replace(older, journal=journal, progress=progress))
    rgpr_run(network[60:], report="report.html", **options)
    assert "not marked" in contents()["remarks"][-1]


@pytest.mark.parametrize("out", ["maps.nc", "maps.csv", "maps.tif"])
def test_a_resumed_run_reports_the_earlier_maps_too(stations, outliers, out):
    if out.endswith(".tif"):
        pytest.importorskip("rasterio")
    stations["wet"], found = 2 * stations.temp, []
    options = {"report": "report.html", "spacing": 2, "transform": "log"}
    for end, state in ((72, None), (48, "s.npz"), (72, "s.npz")):
        name = out if state else f"whole-{out}"
        rgpr_run(stations[:end], "--value=wet", out=name, state=state, **options)
        found.append(contents())
    whole, _, resumed = found
    assert len(whole["times"]) == 6 and whole["alarms"] and whole["suspects"]
    for key in ("times", "fields", "errors", "alarms", "suspects"):
        assert resumed[key] == whole[key], key
    for key in ("count", "setAsideCounts", "ends"):
        assert resumed["readings"][key] == whole["readings"][key], key


def test_the_picture_and_the_report_say_which_map_is_a_forecast(stations):
    rgpr_run(stations[:36], out="maps.csv", ahead="1d", figure="map.svg", report="report.html")
    title = "2024-03-04: a forecast, from the readings up to 2024-03-03"
    assert title in Path("map.svg").read_text("utf-8")
    assert '"2024-03-03", "2024-03-04 (forecast)"]' in Path("report.html").read_text("utf-8")


def test_a_survey_at_sites_has_numbers_but_no_controls_of_time(stations, open_report):
    stations[:2].assign(name=["P10", "P9"]).to_csv("sites.csv", index=False)
    planar = {"lon": None, "lat": None, "x": "lon", "y": "lat"}
    rgpr_run(stations[:12], out="maps.csv", report="report.html", at="sites.csv", **planar)
    page = open_report(device=PHONE)
    assert "1 map from 12 readings" in page.text_content("#subtitle")
    for selector in ("#play", "#time", "#date", "#series", "#errors", "#licences"):
        assert page.is_hidden(selector), selector
    assert "GSHHG" not in page.text_content("#footer")
    assert page.locator("optgroup[label=Sites] option").all_text_contents() == ["P9", "P10"]
    page.select_option("#chooser", label="P9")
    site = stations.iloc[1]
    assert f"Reading {site.temp:g}. Estimate {site.lon:.0f} ±" in page.text_content("#readout")


@pytest.mark.parametrize(
    ("times", "timescale", "typed", "label"),
    [
        (lambda day: day / 2, 9, "0.6", "0.5"),
        (lambda day: f"2024-03-01T0{day}:30", "9d", "2024-03-01T01:40", "2024-03-01T01:30:00"),
    ],
    ids=["numbers", "hours"],
)
def test_a_typed_time_goes_to_the_nearest_map(
    stations, open_report, times, timescale, typed, label
):
    stations["date"] = [times(row // 12) for row in stations.index]
    rgpr_run(stations[:48], out="maps.csv", report="report.html", spacing=3, timescale=timescale)
    (page := open_report()).fill("#date", typed)
    assert page.text_content("#now") == label


def test_a_year_of_large_maps_of_noise_stays_under_20_mb(open_report, monkeypatch):
    random, rows, scripted = np.random.default_rng(0), 365 * 1000, job.Job.maps

    def noisy(*arguments):
        for latest in scripted(*arguments):
            noise = {name: random.random(latest.sd.shape) for name in ("mean", "sd", "sd_reading")}
            yield dataclasses.replace(latest, **noise)

    monkeypatch.setattr(job.Job, "maps", noisy)
    frame = pd.DataFrame(random.uniform(30, 50, (rows, 3)).round(5), columns=["lon", "lat", "temp"])
    frame["date"] = np.datetime64("2023-01-01") + np.arange(rows) // 1000
    rgpr_run(frame, out="maps.nc", report="report.html", spacing=0.12, window=50, opening=1)
    assert Path("report.html").stat().st_size < 20e6
    assert "one place in 2" in open_report().text_content("#subtitle")


def test_each_value_has_its_variogram_over_a_projected_grid(stations, open_report):
    pytest.importorskip("pyproj")
    table, projected = stations.assign(other=stations.temp**2), {"crs": "EPSG:32760 km"}
    rgpr_run(table, "--value=other", out="maps.nc", report="report.html", **projected)
    page, drawn = open_report(), []
    for value in (0, 1):
        page.select_option("#value", index=value)
        page.wait_for_selector("#variogram")
        page.evaluate("document.getElementById('variogram').decode()")
        drawn.append(page.get_attribute("#variogram", "src"))
    assert drawn[0] != drawn[1] and "intervals" in page.inner_text("#verdict")
