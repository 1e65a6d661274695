import bz2
import gzip
import lzma

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rgpr import tables
from rgpr.tables._reading.files import limits

NAMES = {"time": "date", "lon": "lon", "lat": "lat", "value": "temp_c"}
CLEAN = """date,station,lon,lat,temp_c
2024-01-12,Orléans,-1.5,47.25,3.5
2024-01-13,Nîmes,4.25,43.5,-2.25
2024-02-01,Sète,3.75,43.25,11
"""
DATES = ["2024-01-12", "2024-01-13", "2024-02-01"]
NUMBERS = [[-1.5, 47.25, 3.5], [4.25, 43.5, -2.25], [3.75, 43.25, 11]]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("reader") / "readings.csv"

    def write_and_read(content, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return tables.read(path, **NAMES | options)

    return write_and_read


def with_dates(*dates):
    text = CLEAN
    for old, new in zip(DATES, dates, strict=True):
        text = text.replace(old, f'"{new}"')
    return text


SPELLINGS = {
    "clean": CLEAN,
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    **{
        encoding: CLEAN.encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252", "mac-roman")
    },
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "aligned": CLEAN.replace(",", "   "),
    "decimal commas": EUROPEAN,
    "title": "Export of date lon lat temp_c\n\n" + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n,,,,\n  \n"),
    "header": CLEAN.replace("date,station,lon,lat,temp_c", " Date ,Station,LON,Lat ,Temp C"),
    "0 to 360": CLEAN.replace("-1.5", "358.5"),
    "typographic minus": CLEAN.replace(",-", ",−"),
    "accounting minus": CLEAN.replace("-1.5", "(1.5)").replace("-2.25", "2.25-"),
    "units and totals": CLEAN.replace("temp_c\n", "temp_c\n,,°E,°N,°C\n") + "Total,,6.5,134,12\n",
    "day first": with_dates("12/01/2024", "13/01/2024", "01/02/2024"),
    "month first": with_dates("1/12/2024", "1/13/2024", "2/1/2024"),
    "dots": with_dates("12.01.2024", "13.01.2024", "01.02.2024"),
    "month names": with_dates("12 Jan 2024", "January 13, 2024", "01-Feb-24"),
    "compact": with_dates("20240112", "20240113", "20240201"),
    "offsets": with_dates("2024-01-12T02:00+02:00", "2024-01-12 19:00 -0500", "2024-02-01T00:00Z"),
    "named offsets": with_dates(
        "2024-01-12 02:00 UTC+2", "12 Jan 2024 7:00 PM GMT-5", "2024-02-01 00:00 UTC"
    ),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_every_spelling_gives_the_same_readings(read, name):
    frame = read(SPELLINGS[name])
    assert list(frame["date"]) == list(pd.to_datetime(DATES, utc=True))
    np.testing.assert_array_equal(frame[["lon", "lat", "temp_c"]], NUMBERS)


@pytest.mark.parametrize(
    ("encoding", "name"), [("cp1251", "Температура"), ("cp932", "気温"), ("cp1250", "Teplota °Č")]
)
def test_a_name_reveals_the_code_page(read, encoding, name):
    content = CLEAN.replace("temp_c", name).encode(encoding, "replace")
    assert list(read(content, value=name)[name]) == [3.5, -2.25, 11]


@pytest.mark.parametrize(
    ("content", "message", "cure", "column", "expected"),
    [
        (
            with_dates("02/01/2024", "03/01/2024", "04/01/2024"),
            "line 2.*02/01/2024.*--date-order",
            {"date_order": "dmy"},
            "date",
            pd.date_range("2024-01-02", periods=3, tz="UTC"),
        ),
        (
            with_dates("2024-01-12T05:00Z", "2024-01-13 00:00", "2024-01-14 00:00"),
            "line 3.*--timezone",
            {"timezone": "America/New_York"},
            "date",
            pd.date_range("2024-01-12 05:00", periods=3, tz="UTC"),
        ),
        (
            CLEAN.replace("-2.25", "-9999"),
            "line 3.*--missing -9999",
            {"missing": -9999},
            "temp_c",
            [3.5, 11],
        ),
        (
            CLEAN.replace("-2.25", "999"),
            "line 3.*--missing none",
            {"missing": "none"},
            "temp_c",
            [3.5, 999, 11],
        ),
        (
            CLEAN.replace("43.5", "93.5"),
            "line 3.*beyond 90.*--missing 93.5",
            {"missing": [93.5]},
            "lat",
            [47.25, 43.25],
        ),
        (
            "date;lon;lat;temp_c\n1;2;3;1,250\n",
            "line 2.*--decimal",
            {"decimal": "comma"},
            "temp_c",
            [1.25],
        ),
    ],
)
def test_ambiguity_names_the_line_and_a_flag_that_works(
    read, content, message, cure, column, expected
):
    with pytest.raises(ValueError, match=message):
        read(content)
    assert list(read(content, **cure)[column]) == list(expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (CLEAN.splitlines()[0], "no rows"),
        (CLEAN.replace("temp_c", "rain"), "no column is named 'temp_c'.*'rain'"),
        (CLEAN.replace("station", "lat"), "several columns are named 'lat'"),
        (CLEAN.replace("-2.25", "-2,25"), "line 3 has 6 cells"),
        (CLEAN.replace("Nîmes", '"Nîmes'), "line 3 has a stray quote"),
        (with_dates("13/01/2024", "14/01/2024", "01/15/2024"), "line 4.*other way round"),
        (with_dates("10:30", "now", "Monday"), "line 2.*not a date"),
        (gzip.compress(CLEAN.encode())[:-9], "cut short"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_a_broken_file_is_refused_with_its_cause(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_skipped_rows_are_reported_by_line(read):
    extra = '2024-02-02,"two\nlines",1,2,NA\n\n2024-02-30,,1,2,3\n' + CLEAN.splitlines()[1]
    frame = read("A title\n" + CLEAN + extra)
    assert list(frame.index) == [3, 4, 5]
    assert frame.attrs["skipped"] == [
        "1 row: date is unreadable (line 9)",
        "1 row: temp_c is missing (line 6)",
        "1 row: same time, place and value as an earlier row (line 10)",
    ]


def test_a_missing_code_spares_a_longitude_of_the_same_number(read):
    frame = read(CLEAN.replace("-2.25", "-99.0").replace("-1.5", "-99"), missing=-99)
    assert list(frame["lon"]) == [-99, 3.75]


def test_time_units_turn_serial_numbers_into_dates(read):
    serials = with_dates(45303, 45304, 45323)
    assert list(read(serials)["date"]) == [45303, 45304, 45323]
    dated = read(serials, time_units="days since 1899-12-30")
    assert list(dated["date"]) == list(pd.to_datetime(DATES, utc=True))


def test_the_size_limit_applies_after_decompression(read, monkeypatch):
    monkeypatch.setattr(limits, "MAX_BYTES", 1000)
    with pytest.raises(ValueError, match="more than"):
        read(gzip.compress(CLEAN.encode() + b"\n" * 1000))


@settings(max_examples=40)
@given(
    values=st.lists(st.floats(-1e6, 1e6), min_size=1, max_size=6),
    dialect=st.sampled_from([(",", "."), (";", ","), ("\t", ","), ("|", "."), (",", ",")]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_what_pandas_writes_is_read_back_exactly(read, values, dialect, encoding):
    dates = pd.date_range("1969-12-31 23:00", periods=len(values), freq="37min", tz="Asia/Kolkata")
    frame = pd.DataFrame({"temp_c": values, "lat": 1.5, "lon": -2.5, "date": dates})
    text = frame.to_csv(sep=dialect[0], decimal=dialect[1])
    result = read(text.encode(encoding), missing="none")
    assert list(result["temp_c"]) == values
    assert list(result["date"]) == list(dates)


@settings(max_examples=200)
@given(
    start=st.integers(0, len(CLEAN)),
    cut=st.integers(0, 12),
    junk=st.binary(max_size=6) | st.text('0123456789,;.-/:"eTZ+ \n\0', max_size=12).map(str.encode),
)
def test_a_damaged_file_gives_usable_readings_or_an_error_that_names_it(read, start, cut, junk):
    content = CLEAN.encode()
    try:
        frame = read(content[:start] + junk + content[start + cut :])
    except ValueError as error:
        assert "readings.csv" in str(error)
    else:
        assert frame.notna().all(axis=None) and (frame["lat"].abs() <= 90).all()
