"""One table, written in the many ways that providers write theirs."""

import gzip
import io
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from rgpr import tables

PLACES = [(-94.25, 35.5), (-93.75, 36.25), (-91.5, 39.75), (-90.125, 36.5), (-96.0, 41.0)]
DAYS = pd.date_range("2023-12-27", periods=20)
HOURS = pd.date_range("2024-01-12 18:00", periods=20, freq="3h")
MONTHS = pd.date_range("2022-07-01", periods=20, freq="MS")
NAMES = {"time": "time", "lon": "lon", "lat": "lat", "value": "v"}


def table(times=DAYS):
    rows = [(t, f"S{i}", *place) for t in times for i, place in enumerate(PLACES)]
    frame = pd.DataFrame(rows, columns=["time", "station", "lon", "lat"])
    return frame.assign(v=np.random.default_rng(0).normal(13, 3, len(frame)).round(1))


def csv(frame, **options):
    return frame.to_csv(index=False, **options)


def lines(header, row, times=DAYS):
    return header + "\n" + "".join(row.format(**r) + "\n" for r in table(times).to_dict("records"))


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, **options):
        path = tmp_path / "readings"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return tables.read(path, **NAMES | options)

    return write_and_read


def assert_same(got, expected):
    assert list(got.iloc[:, 0]) == list(expected["time"].dt.tz_localize("UTC"))
    np.testing.assert_allclose(got.iloc[:, 1:4], expected[["lon", "lat", "v"]], rtol=0, atol=1e-9)


DATE_FORMS = """
%d/%m/%Y | %m/%d/%Y | %a %d/%m/%Y | %A, %m/%d/%Y | %d.%m.%Y %a | %A, %B %d, %Y | %d%b%Y | %d%b%y
%d-%b-%y | %b. %d, %Y | %Y/%m/%d | %Y.%m.%d | %Y_%m_%d | %Y-%j | %Y%j | %Y/%j | %Y %j | %G-W%V-%u
%Y%m%d | %y%m%d | %d%m%Y | %m%d%Y | %Y%m%d.0 | %Y-%b-%d | %Y年%m月%d日 | %Y-%m-%dZ | %d. %m. %Y
%Y%b%d | %GW%V%u
"""
HOUR_FORMS = """
%Y-%m-%d_%H:%M:%S | %Y%m%d%H | %Y%m%d%H%M | %Y%m%d%H%M%S | %Y%m%dT%H%M%SZ | %Y%m%d %H%M | %y%m%d%H
%Y%m%d_%H | %Y-%m-%dT%H | %Y-%m-%d %Hh | %Y-%m-%d %H.%M.%S | %m/%d/%Y %I:%M:%S %p | %m/%d/%y %I %p
%d%b%Y:%H:%M:%S | %a %b %d %H:%M:%S %Y | %a %b %d %H:%M:%S UTC %Y | %a, %d %b %Y %H:%M:%S GMT
%Y-%jT%H:%M | %Y:%j:%H:%M:%S | %Y:%m:%d %H:%M:%S | %H:%M %d/%m/%Y | %Y%m%d:%H%M | %Y-%m-%d-%H
%d/%b/%Y:%H:%M:%S +0000 | %Y-%m-%d %H:%M:%S.000 | %Y-%m-%d %H:%M:%S,000 | %Y-%m-%d %H:%M:%S+00
%Y-%m-%d_%H-%M-%S | %Y-%m-%d-%H-%M | %Y %m %d %H %M | %Y%m%d/%H%M | %Y%j%H%M
%Y-%m-%d %HZ | %d.%m.%Y %H:%M Uhr | %Y%m%d%H:%M | %Y-%m-%d_%H_%M_%S | %y%m%d%H%M
"""
MONTH_FORMS = "%Y-%m | %Y%m | %b-%y | %b %Y | %B %Y | %m/%Y | %YM%m | %Y-%b | %b%Y | %Y/%m"
FORMS = {
    form.strip(): times
    for forms, times in ((DATE_FORMS, DAYS), (HOUR_FORMS, HOURS), (MONTH_FORMS, MONTHS))
    for form in forms.strip().replace("\n", "|").split("|")
}


@pytest.mark.parametrize("form", FORMS)
def test_dates(read, form):
    assert_same(read(csv(table(FORMS[form]), date_format=form)), table(FORMS[form]))


def test_minutes_after_a_dash_are_no_offset(read):
    frame = table(HOURS + pd.Timedelta(minutes=15))
    assert_same(read(csv(frame, date_format="%Y-%m-%d-%H-%M")), frame)


@pytest.mark.parametrize("start", [0, 100_000, 1_701_011_200, 1_710_100_000, 2_460_310])
@pytest.mark.parametrize("step", [1, 100, 3600, 10_000, 86_400])
def test_counts_are_not_taken_for_dates(read, start, step):
    counts = start + step * (np.arange(100) // 5)
    assert list(read(csv(table().assign(time=counts)))["time"]) == list(counts)


@pytest.mark.parametrize(
    ("header", "form", "message"),
    [
        ("time", "%Y%m%d.%H%M", "line 2.*--date-format"),
        ("time", "%y-%b", "line 2.*--date-format"),
        ("year,month,day,time", "%Y,%m,%d,%H", "'day', 'time': choose with --time"),
    ],
)
def test_a_doubtful_time_is_refused(read, header, form, message):
    text = lines(f"{header},lon,lat,v", f"{{time:{form}}},{{lon}},{{lat}},{{v}}", HOURS)
    with pytest.raises(ValueError, match=message):
        read(text, time=None)


def since(origin, unit):
    return lambda times: (times - pd.Timestamp(origin)) / pd.Timedelta(1, unit)


def shifted(hours, form="%Y-%m-%d %H:%M"):
    return lambda times: (times + pd.Timedelta(hours=hours)).dt.strftime(form)


def ending(form, end):
    return lambda t: t.dt.strftime(f"{form}%H:%M").where(t.dt.hour > 0, shifted(-1, form + end)(t))


TIMES = [
    (ending("%d/%m/%Y ", "24:00"), {}),
    (ending("%Y-%m-%dT", "24:00:00"), {}),
    (shifted(-5, "%Y-%m-%d %H:%M EST"), {}),
    (shifted(-6, "%Y-%m-%d %H:%M CST"), {"timezone": "America/Chicago"}),
    (shifted(8, "%Y-%m-%d %H:%M CST"), {"timezone": "Asia/Shanghai"}),
    (shifted(5.5, "%Y-%m-%d %H:%M IST"), {"timezone": "Asia/Kolkata"}),
    (shifted(1, "%Y-%m-%d %H:%M (CET)"), {}),
    (shifted(1, "%Y-%m-%dT%H:%M+01:00[Europe/Paris]"), {}),
    (shifted(1, "%a %b %d %Y %H:%M:%S GMT+0100 (Central European Standard Time)"), {}),
    *((shifted(1), {"timezone": z}) for z in ("+01:00", "utc+01", "GMT+1", "+1", "paris", "CET")),
    *((shifted(-5), {"timezone": z}) for z in ("EST", "us/eastern", "New York", "UTC−5", "-0500")),
    *((shifted(5.5), {"timezone": z}) for z in ("UTC+5:30", "UTC+5.5", "(UTC+05:30)")),
    *((shifted(0), {"timezone": z}) for z in ("utc", "Z", "GMT")),
    (since("1970", "s"), {"time_units": "seconds since 1970-01-01T00:00:00Z"}),
    (since("1970", "ms"), {"time_units": "milliseconds since 1970-1-1"}),
    (since("1970", "ns"), {"time_units": "nanoseconds since 1970-01-01"}),
    (since("1900", "h"), {"time_units": "hours since 1900-01-01 00:00:0.0"}),
    (since("1950", "D"), {"time_units": "days since 1950-01-01 00:00:00 UTC"}),
    (since("2024-01-01 06:00", "h"), {"time_units": "hours since 2024-1-1 0:0:0 -6:00"}),
    (since("2024-01-01 06:00", "m"), {"time_units": "min since 2024-01-01", "timezone": "UTC-6"}),
    (since("2024", "D"), {"time_units": "Days since 2024-01-01", "calendar": "noleap"}),
    (lambda t: since("1970", "D")(t) + 719529, {"time_units": "days since 0000-01-00"}),
    (lambda t: since("1970", "D")(t) + 719529, {"time_units": "days since 0000-00-00"}),
    (
        lambda t: since("1970", "h")(t) + 17259936,
        {"time_units": "hours since 1-1-1 00:00:0.0", "calendar": "standard"},
    ),
    (
        lambda t: since("1970", "D")(t) + 2440587.5,
        {"time_units": "days since -4713-11-24 12:00"},
    ),
]


@pytest.mark.parametrize(("write", "options"), TIMES, ids=lambda x: "" if callable(x) else str(x))
def test_zones_and_counts(read, write, options):
    frame = table(HOURS)
    assert_same(read(csv(frame.assign(time=write(frame["time"]))), **options), frame)


@pytest.mark.parametrize("guess", [False, True])
@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("Date,Time", "%d/%m/%Y,%H:%M"),
        ("Time,Date", "%I:%M %p,%m/%d/%Y"),
        ("date,hour", "%Y%m%d,%-H"),
        ("date,time", "%Y%m%d,%H%M"),
        ("date,hhmm", "%Y-%m-%d,%-H%M"),
        ("year,month,day,hour", "%Y,%-m,%-d,%-H"),
        ("day,month,year,hour", "%d,%b,%Y,%H"),
        ("YY,MM,DD,hh,mm", "%y,%m,%d,%H,%M"),
        ("YEAR,MO,DY,HR", "%Y,%m,%d,%H"),
        ("Year,DOY,Hour", "%Y,%-j,%-H"),
        ("year,month,day,time", "%Y,%m,%d,%H:%M"),
        ("Year,Day,Time", "%Y,%j,%-H%M"),
        ("UTC_DATE,UTC_TIME", "%Y%m%d,%H%M"),
    ],
)
def test_a_time_in_several_columns(read, header, form, guess):
    text = lines(f"{header},lon,lat,v", f"{{time:{form}}},{{lon}},{{lat}},{{v}}", HOURS)
    assert_same(read(text, time=None if guess else header.split(",")), table(HOURS))


ROW = "{time:%Y-%m-%d},{lon},{lat},{v}"
SPACED = ROW.replace(",", " ")
ALIGNED = "{time:%Y-%m-%d} {lon:9} {lat:7} {v:6}"
PLAIN = lines("time,lon,lat,v", ROW)
FIRST, SECOND = table().iloc[:70], table().iloc[70:]
LAYOUTS = {
    "hash": lines("#time,lon,lat,v", ROW),
    "hash over commas": lines("# time lon lat v", ROW),
    "percent": lines("% made by a script\n% time lon lat v", SPACED),
    "labelled header": lines("# Columns: time lon lat v", SPACED),
    "labelled header with commas": lines("# Fields: time, lon, lat, v", ROW),
    "listing above": lines("# v,lat,lon,time\ntime,lon,lat,v", ROW),
    "listing below": lines("time,lon,lat,v\n# v,lat,lon,time", ROW),
    "listing with no mark": lines("lat,lon,time,v\n\ntime,lon,lat,v", ROW),
    "two commented": lines("# has lat lon time v\n# time lon lat v", SPACED),
    "long preamble": lines("# note\n" * 3000 + "time,lon,lat,v", ROW),
    "long preamble with no mark": lines("note: some, text\n" * 900 + "time,lon,lat,v", ROW),
    "block comment": lines("/* DATA:\n\tlat lon time v\n*/\ntime,lon,lat,v", ROW),
    "metadata": lines("lat,35.5\nlon,-94.2\n-END HEADER-\ntime,lon,lat,v", ROW),
    "sep": lines("sep=,\ntime,lon,lat,v", ROW),
    "units in brackets": lines("time [UTC],lon [deg E],lat [deg N],v [m s-1]", ROW),
    "units between spaces": lines("time (UTC) lon (deg E) lat (deg N) v (m/s)", SPACED),
    "units in a row": lines("time,lon,lat,v\nUTC,degrees_east,degrees_north,1e-3", ROW),
    "logger": lines('"TOA5","CR1000"\n"time","lon","lat","v"\n"TS","","","C"\n"","","","Avg"', ROW),
    "markdown": lines("|time|lon|lat|v|\n|--|--|--|--|", f"|{ROW}|".replace(",", "|")),
    "footer": PLAIN + "\nEnd of report\n(100 rows)\n",
    "comments among rows": PLAIN.replace("\n2024-01-12", "\n# moved, 2, 3, 4, 5\n2024-01-12"),
    "joined": csv(FIRST) + csv(SECOND),
    "joined with marks": "\ufeff" + csv(FIRST) + "\ufeff" + csv(SECOND),
    "joined in another order": csv(FIRST) + csv(SECOND.iloc[:, ::-1]),
    "joined with titles": f"Export 1\n{csv(FIRST)}Export 2\n{csv(SECOND)}",
    "joined between spaces": csv(FIRST, sep=" ") + csv(SECOND.iloc[:, ::-1], sep=" "),
    "joined with row names": FIRST.to_csv(index_label=False) + SECOND.to_csv(index_label=False),
    "row numbers": table().to_csv(),
    "row names between tabs": table().to_csv(sep="\t", index_label=False),
    "row names of a subset": table().rename(lambda i: 3 * i + 7).to_csv(sep=" ", index_label=False),
    "row names of a subset, commas": table().rename(lambda i: 3 * i + 7).to_csv(index_label=False),
    "printed": table().to_string(),
    "printed without an index": table().to_string(index=False),
    "names of two words": lines("name         time lon lat v", "New {station} Town " + SPACED),
    "aligned names": lines("time             lon     lat      v name", ALIGNED + " St {station} 2"),
    "touching": lines("time           lon    lat     v", "{time:%Y-%m-%d}{lon:8.3f}{lat:7}{v:6}"),
    "inches": lines("time,lon,lat,v,gauge", ROW + ',8" can'),
    "trailing commas": lines("time,lon,lat,v", ROW + ",,"),
}


@pytest.mark.parametrize("guess", [False, True])
@pytest.mark.parametrize("name", LAYOUTS)
def test_layouts(read, name, guess):
    assert_same(read(LAYOUTS[name], **dict.fromkeys(NAMES if guess else ())), table())


@pytest.mark.filterwarnings("ignore:.*too few cells")
@pytest.mark.parametrize("aligned", [False, True])
@pytest.mark.parametrize("blank", ["lon", "lat", "v"])
def test_a_blank_cell_never_takes_its_neighbours_number(read, blank, aligned):
    frame = table().assign(rh=80).astype({blank: object})
    frame.loc[[0, 77], blank] = ""
    text = frame.to_string(index=False) if aligned else csv(frame, sep=" ")
    assert_same(read(text), table().drop([0, 77]))


def sexagesimal(form):
    def write(angle, sides):
        minutes, s = divmod(round(abs(angle) * 3600), 60)
        d, m = divmod(minutes, 60)
        sign = "-" * (angle < 0)
        return form.format(a=abs(angle), d=d, m=m, s=s, dm=m + s / 60, h=sides[angle < 0], n=sign)

    frame = table()
    lon, lat = frame["lon"].apply(write, sides="EW"), frame["lat"].apply(write, sides="NS")
    return csv(frame.assign(lon=lon, lat=lat))


@pytest.mark.parametrize(
    "form",
    [
        *("{a}{h}", "{a} {h}", "{h}{a}", "{a}°{h}", "{a}° {h}", "{n}{a}°", "{a}º{h}"),
        *("{d}°{m}'{s}\"{h}", "{d}° {m}′ {s}″ {h}", "{d} {m} {s} {h}", "{n}{d}:{m:02}:{s:02}"),
        *("{d}-{m:02}-{s:02}{h}", "{h} {d}° {dm}'", "{d}d{m}m{s}s{h}", "{d}°{m}'{s}''{h}"),
        *("{d}{dm:06.3f}{h}", "{d:03}{m:02}{s:02}{h}", "{a} degrees {h}", "{n}{d} {dm}"),
    ],
)
def test_degrees(read, form):
    assert_same(read(sexagesimal(form)), table())


def test_hemispheres_in_their_own_columns(read):
    frame = table().assign(lon=lambda f: -f["lon"])
    frame.insert(3, "EW", "W")
    frame.insert(5, "NS", "N")
    assert_same(read(csv(frame)), table())


def sample(kind):
    random = np.random.default_rng(1)
    return {
        "temperature": random.normal(5, 8, 100),
        "pressure": random.normal(1005, 9, 100),
        "dust": random.lognormal(3, 1, 100),
        "rain": random.exponential(6, 100) * (random.random(100) < 0.4),
        "humidity": np.minimum(random.normal(85, 14, 100), 100),
        "flow": random.lognormal(5, 2, 100),
        "anomaly": random.standard_t(3, 100),
    }[kind].round(1)


CODES = {
    "temperature": [-99, -99.9, 99.9, 99.99, -88.8, 999, -6999, 6999, 32767, 1e30, -327.68],
    "pressure": [0, -1, 9999, 9999.9, 99999, -999],
    "dust": [-99, -9, -999, -200, 9999, 99999, -9.99],
    "rain": [-1, -9.9, -99, 999.9, 9999, 8888],
    "humidity": [-1, -99, 255, 999],
    "flow": [-999, -9999, -999999, -1],
    "anomaly": [-99.99, 99.99, -999, 9.96921e36, -1e34, 1e20],
}


# Once, these could as well be slips of the finger, which the mapping sets aside.
ONLY_REPEATED = {-1, -200, 255}


@pytest.mark.parametrize(
    ("kind", "code", "repeats"),
    [
        (kind, code, repeats)
        for kind, codes in CODES.items()
        for code in codes
        for repeats in (4 if code in ONLY_REPEATED else 1, 60)
    ],
)
def test_codes(read, kind, code, repeats):
    values = sample(kind)
    values[3 : 3 + repeats] = code
    text = csv(table().assign(v=values))
    with pytest.raises(ValueError, match="line 5.*missing-value code") as caught:
        read(text)
    advised = str(caught.value).split("--missing ")[1].split()[0]
    assert list(read(text, missing=advised)["v"]) == list(values[values != code])


@pytest.mark.parametrize("kind", CODES)
def test_real_extremes_are_no_codes(read, kind):
    assert list(read(csv(table().assign(v=sample(kind))))["v"]) == list(sample(kind))


def zipped(**members):
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, member in members.items():
            archive.writestr(name.replace("_", "."), member)
    return content.getvalue()


def workbook(frame, **options):
    with pd.ExcelWriter(content := io.BytesIO(), engine="openpyxl") as book:
        pd.DataFrame({"About": ["time, lon, lat and v"]}).to_excel(book, sheet_name="Notes")
        frame.to_excel(book, sheet_name="Data", **options)
    return content.getvalue()


def series():
    data = table().set_index(["time", "station"]).to_xarray()
    return data.assign(lon=data["lon"][0].drop_vars("time"), lat=data["lat"][0].drop_vars("time"))


def netcdf(data, **encoding):
    return bytes(data.to_netcdf(engine="scipy", encoding=encoding))


PACKED = {
    "workbook": lambda: workbook(table(), startrow=3, startcol=2),
    "parquet with an index": lambda: table().set_index(["time", "station"]).to_parquet(),
    "parquet of float32": lambda: table().astype({"v": "f4", "station": "category"}).to_parquet(),
    "parquet of days": lambda: table().astype({"time": pd.ArrowDtype(pa.date32())}).to_parquet(),
    "series": lambda: netcdf(series()),
    "scaled": lambda: netcdf(series(), v={"dtype": "i2", "scale_factor": 0.1, "_FillValue": -1}),
    "model calendar": lambda: netcdf(series().convert_calendar("noleap")),
    "packed netcdf": lambda: gzip.compress(netcdf(series())),
    "zip": lambda: zipped(a_csv=csv(FIRST), b_csv=csv(SECOND, sep=";"), readme_txt="About v"),
    "zip of kinds": lambda: zipped(a_xlsx=workbook(FIRST), b_parquet=SECOND.to_parquet()),
}


@pytest.mark.parametrize("guess", [False, True])
@pytest.mark.parametrize("name", PACKED)
def test_packed_files(read, name, guess):
    assert_same(read(PACKED[name](), **dict.fromkeys(NAMES if guess else ())), table())
