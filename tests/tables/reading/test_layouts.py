"""Tables that state a zone or a place apart from their rows, are wide, or have no time."""

import json
import zipfile

import numpy as np
import pandas as pd
import pytest

from rgpr import tables

STATIONS = pd.DataFrame(
    {
        "id": [260, 270, 280],
        "name": ["Oak", "Oak Hill", "Saint-Luc"],
        "lon": [-5.125, -4.75, -6.5],
        "lat": [52.25, 53.5, 51.125],
    }
)
HOURS = pd.date_range("2024-01-13 01:00", periods=48, freq="h")
DAYS = pd.date_range("2023-01-01", "2023-03-31")
MONTHS = pd.date_range("2022-01-01", periods=24, freq="MS")


def table(times=HOURS):
    frame = STATIONS.merge(pd.DataFrame({"time": times}), how="cross")
    return frame.assign(v=np.random.default_rng(0).integers(100, 200, len(frame)))


def rows(form, frame, hours=0):
    frame = frame.assign(time=frame["time"] + pd.Timedelta(hours=hours))
    return "".join(form.format(**row) + "\n" for row in frame.to_dict("records"))


@pytest.fixture
def read(tmp_path):
    def write_and_read(*texts, **options):
        paths = [tmp_path / f"{i}.txt" for i in range(len(texts))]
        for path, text in zip(paths, texts, strict=True):
            path.write_text(text, "utf-8")
        return tables.read(paths, **{"value": None} | options)

    return write_and_read


def assert_same(got, expected):
    got = got.iloc[:, :4].set_axis(names := ["time", "lon", "lat", "v"], axis=1)
    got, expected = (each.sort_values(["lat", "time"])[names] for each in (got, expected))
    assert list(got["time"]) == list(expected["time"].dt.tz_localize("UTC"))
    np.testing.assert_allclose(got[names[1:]], expected[names[1:]], rtol=0, atol=1e-6)


STAMP, APART = "{time:%Y-%m-%d %H:%M}", "{time:%Y-%m-%d};{time:%H:%M}"


@pytest.mark.parametrize(
    ("header", "form", "hours"),
    [
        ("date;time (CET)", APART, 1),
        ("Datum;Zeit [MESZ]", APART, 2),
        ("timestamp_est", STAMP, -5),
        ("Date Time, GMT-03:30", STAMP, -3.5),
        ("time (America/New_York)", STAMP, -5),
        ("date;time;lev_tz_cd", APART + ";CST", -6),
        ("date;time;sample_start_time_datum_cd", APART + ";PST", -8),
        ("time;timezone", STAMP + ";Europe/Paris", 1),
        ("time;utc_offset", STAMP + ";5,5", 5.5),
        ("time;zone", STAMP + ";UTC-3", -3),
        ("time;zone", STAMP + ";coastal", 0),
        ("time (UTC);timezone", STAMP + ";Europe/Paris", 0),
        ("time;timezone", STAMP + "Z;Europe/Paris", 0),
        ("date;Hora UTC", "{time:%Y/%m/%d;%H%M} UTC", 0),
        ("date;hour", "{time:%Y%m%d;%-H%M} EST", -5),
        ("date;hour", "{time:%Y%m%d;%H}Z", 0),
    ],
)
def test_a_stated_zone_is_applied(read, header, form, hours):
    text = f"{header};SITE_LONGITUDE;SITE_LATITUDE;v\n"
    assert_same(read(text + rows(form + ";{lon};{lat};{v}", table(), hours)), table())


def test_an_unclear_zone_needs_the_flag_and_days_need_none(read):
    text = "time (CST),lon,lat,v\n" + rows(STAMP + ",{lon},{lat},{v}", table(), 8)
    with pytest.raises(ValueError, match="CST.*--timezone"):
        read(text)
    assert_same(read(text, timezone="Asia/Shanghai"), table())
    text = "time,tz,lon,lat,v\n" + rows(STAMP + ",Eastern,{lon},{lat},{v}", table(), -5)
    with pytest.raises(ValueError, match="Eastern.*--timezone"):
        read(text)
    assert_same(read(text, timezone="America/New_York"), table())
    unix = table().assign(time=[t.timestamp() for t in table()["time"]], tz="Asia/Tokyo")
    assert_same(read(unix.to_csv(index=False), time_units="seconds since 1970-01-01"), table())
    text = "date,tz,lon,lat,v\n" + rows("{time:%F},Asia/Tokyo,{lon},{lat},{v}", table(DAYS))
    assert_same(read(text), table(DAYS))


PLACES = {
    "pairs": ("CODE:;{id}\nLATITUDE:;{lat}\nLONGITUDE:;{lon}\nDATE:;2001-01-01\n", 0),
    "comments": ("# Station: {name}\n# Latitude (deg N): {lat}\n# Longitude = {lon}\n", 0),
    "sentence": ("{name}\nLocation: 4509E 2072N, Lat {lat} Lon {west} W, 63 metres\n", 0),
    "zone": ("Lat;{lat}\nLon;{lon}\nTime zone;UTC+2\n", 2),
    "prose": ("Breite: {lat}\nLänge: {lon}\nAll times are in CET.\n", 1),
    "row": ("latitude;longitude;utc_offset_seconds;timezone\n{lat};{lon};3600;CET\n\n", 1),
}


def with_place(name):
    form, hours = PLACES[name]
    return [
        form.format(west=-own["lon"].iloc[0], **own.iloc[0])
        + "time;v\n"
        + rows(STAMP + ";{v}", own, hours)
        for _, own in table().groupby("id")
    ]


@pytest.mark.parametrize("options", [{}, {"time": "time", "value": "v"}])
@pytest.mark.parametrize("name", PLACES)
def test_a_place_above_the_header(read, name, options):
    assert_same(read(*with_place(name), **options), table())


@pytest.mark.parametrize("name", PLACES)
def test_joined_files_do_not_all_take_the_first_place(read, name):
    with pytest.raises(ValueError, match="again.*file of its own"):
        read("".join(with_place(name)))


def test_decimal_commas_above_the_header_of_a_workbook(tmp_path):
    own = table().query("id == 260")
    with pd.ExcelWriter(path := tmp_path / "a.xlsx") as book:
        facts = pd.DataFrame([["Latitude", "52,250"], ["Longitude", "-5,125"], ["Altitude", 7]])
        facts.to_excel(book, header=False, index=False)
        own[["time", "v"]].to_excel(book, startrow=4, index=False)
    assert_same(got := tables.read(path, value=None, covariate="altitude"), own)
    assert set(got["altitude"]) == {7}


@pytest.mark.parametrize(
    ("top", "line"),
    [
        ("# STN   LON(east)  LAT(north)  ALT(m)  NAME", "# {id}: {lon:9} {lat:10}   1.90  {name}"),
        ("# STN   LON(east)  LAT(north)  ALT(m)  NAME", "# {id} {lon} {lat} 1.90 {name}"),
        ("Naam;Nummer;Latitude;Longitude", "{name};{id};{lat};{lon}"),
    ],
)
def test_a_list_above_the_header(read, top, line):
    text = f"{top}\n{rows(line, STATIONS.assign(time=DAYS[0]))}# TG : mean (in 0.1 degrees)\n"
    text += "# STN,YYYYMMDD,   TG\n#\n" + rows("  {id},{time:%Y%m%d},  {v}", table(DAYS))
    assert_same(read(text), table(DAYS))
    assert_same(read(text, value="TG"), table(DAYS))


def wide(frame, index, heading):
    cells = frame.assign(heading=heading, **index).pivot(
        index=["id", "lon", "lat", *index], columns="heading", values="v"
    )
    return cells[pd.unique(pd.Series(heading))].reset_index()


@pytest.mark.parametrize(
    ("times", "index", "heading", "value"),
    [
        (DAYS, {"year": "%Y", "month": "%m"}, "%-d", None),
        (DAYS, {"ANO": "%Y", "MES": "%m"}, "D%d", "rain"),
        (DAYS, {"date": "%Y-%m"}, "Chuva%d", "chuva"),
        (MONTHS, {"Year": "%Y"}, "%b", None),
        (MONTHS, {"Jahr": "%Y"}, "tmax_%m", "tmax"),
        (HOURS - pd.Timedelta(hours=1), {"date": "%F"}, "%H:%M", None),
        (DAYS[:5], {}, "%F", None),
    ],
)
def test_a_column_for_each_time(read, times, index, heading, value):
    frame = table(times)
    spell = frame["time"].dt.strftime
    cells = wide(frame, {name: spell(form) for name, form in index.items()}, spell(heading))
    assert_same(got := read(cells.to_csv(index=False), value=value), frame)
    assert not got.attrs["skipped"]


def test_hours_to_24_beside_their_flags(read):
    start = table()["time"] - pd.Timedelta(hours=1)
    cells = wide(table(), {"date": start.dt.date}, [f"H{h + 1:02}" for h in start.dt.hour])
    cells = cells.assign(**{f"V{h:02}": "V" for h in range(1, 25)})
    assert_same(read(cells.to_csv(index=False)), table())


def test_ghcn_daily(read, tmp_path):
    frame, text, listed = table(DAYS), "", ""
    for (id, month), own in frame.groupby(["id", frame["time"].dt.month]):
        slots = "".join(f"{v:5}  7" for v in own["v"]) + "-9999   " * (31 - len(own))
        text += (
            f"ZZC{id:08}2023{month:02}TMAX{slots}\nZZC{id:08}2023{month:02}PRCP{'    0T 7' * 31}\n"
        )
    for row in STATIONS.itertuples():
        listed += f"ZZC{row.id:08} {row.lat:8.4f} {row.lon:9.4f}   10.1    {row.name}\n"
    (path := tmp_path / "stations.txt").write_text(listed)
    assert_same(read(text, stations=path, where="element=TMAX"), frame)


@pytest.mark.parametrize(
    "form", ["{s} - {q} (°C)", "{q}_{s}", "{q} [{s}]", "{s} ({q})", "{s} {q}", "{s}.{q}"]
)
def test_headings_of_station_and_quantity(read, form):
    cells = table().pivot(index="time", columns="name", values="v")
    both = {
        form.format(s=name, q=quantity): cells[name] + more
        for name in cells
        for quantity, more in (("Air temp", 0), ("Dew point", 5))
    }
    text = pd.DataFrame(both).to_csv(sep="\t")
    got = read(text, stations=STATIONS, value=["air temp", "Dew point"])
    assert_same(got, table())
    assert set(got["Dew point"] - got["air temp"]) == {5}
    with pytest.raises(ValueError, match="'Air temp', 'Dew point': choose with --value"):
        read(text, stations=STATIONS)


def test_a_row_of_stations_over_a_row_of_quantities(read):
    cells = table().pivot(index="time", columns="id", values="v")
    text = "time,260,270,280,260,270,280\n,rh,rh,rh,temp,temp,temp\n"
    text += pd.concat([cells + 1, cells], axis=1).to_csv(header=False)
    assert_same(read(text, stations=STATIONS, value="temp"), table())


def test_points_as_well_known_text(read):
    assert_same(read("WKT,time,v\n" + rows("POINT ({lon} {lat}),{time},{v}", table())), table())


def test_rows_of_coordinates_above_a_column_for_each_station(read):
    above = STATIONS.set_index("name")[["lat", "lon"]].T.to_csv(header=False)
    assert_same(
        read(above + table().pivot(index="time", columns="name", values="v").to_csv()), table()
    )


def test_the_list_may_call_its_key_something_else(read):
    text = table().rename(columns={"id": "poste"})[["poste", "time", "v"]].to_csv(index=False)
    listed = STATIONS.rename(columns={"id": "Numéro"})
    assert_same(read(text, station="poste", stations=listed), table())
    listed = listed.assign(Ancien=[270, 280, 260])
    with pytest.raises(ValueError, match="'Numéro', 'Ancien'.*--station 'poste=Numéro'"):
        read(text, station="poste", stations=listed)
    assert_same(read(text, station="poste=Numéro", stations=listed), table())


@pytest.mark.parametrize("name", ["a.geojson", "a.gpkg", "a.shp", "a.zip"])
def test_points_from_a_gis(tmp_path, name):
    raw, pyproj, shapely = map(pytest.importorskip, ("pyogrio.raw", "pyproj", "shapely"))
    frame, crs = table(DAYS[:3]), "EPSG:4326" if name == "a.geojson" else "EPSG:32630"
    convert = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform
    points = shapely.to_wkb(shapely.points(*convert(frame["lon"], frame["lat"])))
    fields = [frame["time"].to_numpy("M8[D]"), frame["v"].to_numpy()]
    path = tmp_path / name.replace("zip", "shp")
    raw.write(str(path), points, fields, ["date", "v"], geometry_type="Point", crs=crs)
    if name == "a.zip":
        parts = list(tmp_path.iterdir())
        with zipfile.ZipFile(path := tmp_path / name, "w") as archive:
            for part in parts:
                archive.write(part, f"export/{part.name}")
    assert_same(tables.read(path, value=None), frame)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (json.dumps([{"time": 1, "v": 2}], indent=1), "this is JSON"),
        ("".join(map(chr, range(256))) * 9, "this is not text"),
    ],
)
def test_other_files_are_named(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def survey(**more):
    x, y, zinc, mo = np.random.default_rng(0).uniform(1, 9, (4, 20)).round(2)
    return pd.DataFrame({"x": x, "y": y, "zinc": zinc, "Mo": mo, "soil": "clay", **more})


def test_a_survey_is_one_time(read):
    got = read(survey().to_csv(), value="zinc")
    assert list(got["time"]) == [0] * 20 and list(got["zinc"]) == list(survey()["zinc"])


@pytest.mark.parametrize(
    ("frame", "cause"),
    [
        (pd.concat([survey(), survey(zinc=range(20))]), "20 of 40 rows repeat"),
        (survey(pvm=DAYS[:20].strftime("%d.%m.%Y")), "'pvm' looks like it"),
        (survey(rok=range(2001, 2021)), "'rok' looks like it"),
        (survey(elapsed_time=range(20)), "'elapsed_time' looks like it"),
    ],
)
def test_unrecognised_times_do_not_make_a_survey(read, frame, cause):
    with pytest.raises(ValueError, match=f"{cause}.*--time"):
        read(frame.to_csv(index=False), value="zinc")
    assert len(read(frame.to_csv(index=False), value="zinc", time="none")) == len(frame)


def test_a_list_of_stations_in_an_archive_is_no_survey(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "a.zip", "w") as archive:
        archive.writestr("stations.csv", STATIONS.assign(hoogte=[3, 4, 5]).to_csv(index=False))
        archive.writestr("readings.csv", table()[["id", "time", "v"]].to_csv(index=False))
    with pytest.raises(ValueError, match="readings.csv.*--stations"):
        tables.read(path, value=None)
    assert_same(tables.read(path, value=None, stations=path), table())


def test_a_survey_is_mapped_once_and_given_no_date():
    given = {"lengthscale": 3, "field_sd": 2, "noise_sd": 0.01, "transform": "none"}
    maps = tables.run(survey(), value="zinc", at=survey(), **given)
    np.testing.assert_allclose(maps["mean"], [survey()["zinc"]], atol=0.2)
    assert "survey" in maps.attrs["summary"] and "1970" not in maps.attrs["summary"]
    with pytest.raises(ValueError, match="--ahead needs times"):
        tables.run(survey(), value="zinc", ahead=1)
