"""Files in providers' forms, each against a clean twin."""

import numpy as np
import pandas as pd
import pytest

from rgpr import tables

NAMES = {"time": "time", "lon": "lon", "lat": "lat", "value": "v"}
UNNAMED = dict.fromkeys(NAMES)
LONG = {"lon": "longitude", "lat": "latitude"}
SAME = {
    "aqs_hourly.csv": LONG | {"time": ["Date GMT", "Time GMT"], "value": "Sample Measurement"},
    "below_detection.csv": {"censored": "zero"},
    "book.xlsx": {},
    "cdo_text.txt": LONG | {"time": "date", "value": "tmax"},
    "code_-6999.csv": {"missing": -6999},
    "code_9999_7777.csv": {"missing": [-9999, -7777]},
    "code_pm10_minus99.csv": {"missing": -99},
    "comment_lists_columns.csv": {},
    "coord_dms.csv": {},
    "coord_nsew.csv": {},
    "coord_null_island.csv": {},
    "date_1972_mon.csv": {},
    "date_weekday_dmy.csv": {},
    "date_wrf.csv": {},
    "ddmmyyyy_flag.csv": {"date_order": "dmy"},
    "dst_autumn.csv": {"timezone": "Europe/Paris"},
    "erddap_csvp.csv": LONG | {"value": "sst"},
    "fixed_width_gap.txt": {},
    "hour24_ukair.csv": {},
    "meteofrance_monthly.csv": {"time": "AAAAMM", "value": "TM"},
    "metoffice_star.csv": {},
    "month_excel_mon_yy.csv": {},
    "months_since.csv": {"time_units": "months since 1960-01-01"},
    "ndbc.txt": {"time": "YYYY MM DD hh mm", "value": "WTMP"},
    "one_csv.zip": {},
    "openaq_long.csv": {"time": "datetime", "value": "value", "where": {"parameter": "pm25"}},
    "ordinal.csv": {},
    "points.nc": {},
    "r_write_table.txt": {},
    "readings_only.csv": {"station": "station", "stations": "readings_only.stations.csv"},
    "space_datetime.txt": {},
    "space_hash_savetxt.txt": {},
    "table.parquet": {},
    "tsv_quote_name.tsv": {},
    "units_matlab.csv": {"time_units": "days since 0000-01-00"},
    "units_tz.csv": {"time_units": "days since 1899-12-30", "timezone": "America/Chicago"},
    "usgs_longhead.rdb": {
        "time": "datetime",
        "lon": "dec_long_va",
        "lat": "dec_lat_va",
        "value": "01_00010",
    },
    "wide.csv": {"station": "station", "stations": "wide.stations.csv"},
    "ymd_columns.csv": {"time": "year,month,day"},
    "yymmdd.csv": {},
    "zone_EST_flag.csv": {"timezone": "America/New_York"},
    "zoneflag_UTC1.csv": {"timezone": "UTC+1"},
}


@pytest.fixture
def folder(data_dir):
    if not (path := data_dir.parent / "faults" / "files").is_dir():
        pytest.skip("the providers' files are not beside the data")
    return path


@pytest.mark.filterwarnings("ignore:.*has a flag")
@pytest.mark.parametrize("guess", [False, True])
@pytest.mark.parametrize("name", SAME)
def test_a_file_gives_the_readings_of_its_twin(folder, name, guess):
    options = NAMES | SAME[name] | (UNNAMED if guess else {})
    if name == "ndbc.txt":
        options["value"] = "WTMP"
    if "stations" in options:
        options["stations"] = folder / options["stations"]
    got = tables.read(folder / name, **options)
    twin = pd.read_csv(folder / f"{name.partition('.')[0]}.clean.csv")
    times = twin.iloc[:, 0]
    assert list(got.iloc[:, 0]) == list(
        times if times.dtype == float else pd.to_datetime(times, utc=True)
    )
    np.testing.assert_array_equal(got.iloc[:, 1:4], twin.iloc[:, 1:4])


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("code_-6999.csv", {}, "line .*--missing -6999 to"),
        ("code_9999_7777.csv", {}, "--missing -9999 --missing -7777 to"),
        ("code_pm10_minus99.csv", {}, "--missing -99 to"),
        ("isd.csv", LONG | {"time": "date", "value": "tmp"}, "line 2.*quality code"),
    ],
)
def test_a_doubtful_file_is_refused(folder, name, options, message):
    with pytest.raises(ValueError, match=message):
        tables.read(folder / name, **NAMES | options)


def test_mixed_rows_are_pointed_out(folder):
    with pytest.warns(UserWarning) as caught:
        tables.read(folder / "openaq_long.csv", **UNNAMED)
    assert "--where 'parameter=pm25'" in str(caught[0].message)
    with pytest.warns(UserWarning, match="same time and place.*repeat --time"):
        tables.read(folder / "aqs_hourly.csv", time="Date GMT", value="Sample Measurement")


def test_low_values_are_skipped_with_their_cause(folder):
    (note,) = tables.read(folder / "below_detection.csv", **NAMES).attrs["skipped"]
    assert note.startswith("6 rows: v is like '<0.5'") and "detection limit: --censored" in note


def test_a_typing_slip_is_no_code(folder):
    assert tables.read(folder / "opening_typo.csv", **NAMES)["v"].max() == 125
