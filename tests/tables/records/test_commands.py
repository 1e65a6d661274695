"""`rgpr fit`, `predict`, `watch` and `compare`, on a simulated turbine."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from typer.testing import CliRunner

from rgpr import approx, tables
from rgpr._cli import app
from rgpr.tables._resuming.lock import locked

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("folder")]
FLAGS = "--time t --input speed --angle direction --value power"


def curve(speed, direction):
    return 100 / (1 + np.exp(9 - speed - 0.4 * np.cos(np.radians(direction))))


def turbine(rows=3200):
    random = np.random.default_rng(0)
    wind, drift = lfilter([0.6], [1, -0.8], random.normal(size=(2, rows)))
    speed, direction = (9 + 3 * wind).round(2), random.uniform(0, 360, rows).round()
    true = curve(speed, direction)
    power = true + (0.3 + true * (100 - true) / 700) * (drift + random.normal(size=rows))
    t = pd.date_range("2024-01-01", periods=rows, freq="10min")
    return pd.DataFrame({"t": t, "speed": speed, "direction": direction, "power": power.round(2)})


RECORD = turbine()
PAST, FUTURE = RECORD[:2000], RECORD[2000:].reset_index(drop=True)
FAULTY = FUTURE.assign(power=FUTURE.power * np.where(FUTURE.index < 600, 1, 0.95))


def with_faults(frame):
    frame = frame.copy()
    frame.loc[100:299, "speed"] = 12.0
    frame.loc[400:449, ["speed", "direction", "power"]] = frame.iloc[399, 1:].to_numpy(float)
    frame.loc[[20, 550], "power"] = 400, -300
    return frame


def rgpr(line, frame=None, succeeds=True):
    if frame is not None:
        frame.to_csv("in.csv", index=False)
    result = CliRunner().invoke(app, line.split(), catch_exceptions=False)
    assert (result.exit_code == 0) == succeeds, result.output
    return " ".join(result.output.split())


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """From a record with stops, curtailment, faults and gaps, written out of order."""
    folder, spell = tmp_path_factory.mktemp("model"), np.arange(2000) // 20 % 20
    power = np.select([spell == 3, spell >= 18], [0, PAST.power.clip(upper=50)], PAST.power)
    spoilt = with_faults(PAST.assign(power=power))
    spoilt.loc[7::100, "speed"] = np.nan
    spoilt[::-1].to_csv(folder / "past.csv", index=False)
    files = f"{folder}/past.csv --out {folder}/m.npz --figure {folder}/m.png"
    return folder, rgpr(f"fit {files} {FLAGS} --highest 100")


@pytest.fixture
def model(made, folder):
    return approx.load(shutil.copy(made[0] / "m.npz", "m.npz"))


def watch(frame, flags="--out w.csv --state s.npz", **options):
    printed = rgpr(f"watch m.npz in.csv {flags}", frame, **options)
    return pd.read_csv(flags.split()[1]) if not options else printed


def assert_same(found, expected):
    pd.testing.assert_frame_equal(found, expected, rtol=1e-7, atol=1e-7)


def test_fit_says_what_it_found_and_is_not_spoilt_by_stops(made, model):
    folder, printed = made
    assert "20 with gaps" in printed and 150 < model.stopped < 210
    assert "249 faulty" in printed and "frozen speed: 198 rows" in printed
    assert f"Thinning number {model.thinning}" in printed and "RMSE" in printed
    assert printed.index("speed ±") < printed.index("direction ±")
    assert (folder / "m.png").read_bytes().startswith(b"\x89PNG")
    found = tables.predict(model, FUTURE)
    assert np.std(found["mean"] - curve(FUTURE.speed, FUTURE.direction)) < 1.1
    assert 0.92 < FUTURE.power.clip(upper=100).between(found.lower, found.upper).mean() < 0.98
    assert found.sd_reading[FUTURE.speed > 13].median() < found.sd_reading.max() / 4
    assert found.upper.max() == 100


def test_predict_needs_only_the_inputs_and_keeps_every_row(model):
    new = pd.DataFrame({"direction": [-10, 350, 0, 0], "speed": [9, 9, None, 40]})
    rgpr("predict m.npz in.csv --out p.csv", new)
    found = pd.read_csv("p.csv")
    assert found["mean"][0] == found["mean"][1] == pytest.approx(curve(9, 350), abs=2)
    assert found["mean"].isna().tolist() == [False, False, True, False]
    assert found.outside.tolist() == [False, False, False, True]


def test_an_alarm_says_since_when_and_how_much_and_stops_raise_none(model):
    stopped = FUTURE.assign(power=FUTURE.power.mask(FUTURE.index // 100 == 4, 0))
    quiet = tables.watch(model, stopped)
    assert not quiet.alarm.any() and quiet.stopped.sum() > 70
    found = watch(FAULTY, "--out w.csv")
    (alarm,) = found[found.alarm].itertuples()
    assert 600 < alarm.Index < 800 and alarm.change_lower < -5 < alarm.change_upper < 0
    assert abs(pd.Timestamp(alarm.since) - FUTURE.t[600]) < pd.Timedelta("8h")
    shuffled = FAULTY.sample(frac=1, random_state=0)
    np.testing.assert_allclose(tables.watch(model, shuffled)["mean"].sort_index(), found["mean"])


def test_a_standstill_in_light_wind_raises_no_alarm(model):
    still = FUTURE.assign(speed=FUTURE.speed / 2, power=0.0)
    assert not tables.watch(model, still).alarm.any()


def test_a_watch_names_faults_across_runs_and_still_finds_a_loss(model):
    spoilt = with_faults(FAULTY)
    whole = watch(spoilt, "--out whole.csv")
    counts = {"frozen speed": 200, "dead link": 50, "spike in power": 2}
    assert whole.fault.value_counts().to_dict() == counts
    assert whole.alarm.sum() == 1 and whole.alarm.idxmax() > 600
    for rows in (slice(105), slice(105, 401), slice(401, None)):
        found = watch(spoilt[rows])
    assert_same(found, whole)


def test_a_watch_resumes_however_the_file_arrives(model):
    whole = watch(FAULTY, "--out whole.csv")
    half_written = FAULTY[:500].assign(power=FAULTY.power[:500].mask(FAULTY.index[:500] == 499, 1))
    mistyped = FAULTY[:620].assign(t=FAULTY.t.mask(FAULTY.index == 510, pd.Timestamp("2042-01-04")))
    for frame in (
        half_written,
        mistyped,
        FAULTY[:640],
        FAULTY[640:900],
        FAULTY[850:],
        FAULTY[:100],
    ):
        found = watch(frame)
    assert_same(found, whole)
    corrected = FAULTY.assign(power=FAULTY.power.mask(FAULTY.index == 5))
    assert_same(watch(corrected), watch(corrected, "--out whole.csv"))


def test_repeated_rows_count_once(model):
    once = watch(FAULTY, "--out once.csv")
    watch(pd.concat([FAULTY[:300]] * 3))
    found = watch(pd.concat([FAULTY[300:]] * 2))
    assert found.alarm.sum() == once.alarm.sum()
    assert_same(found.drop_duplicates("t", ignore_index=True), once)


def test_a_corrected_first_row_drops_no_other(model):
    watch(FAULTY[:600])
    corrected = FAULTY.assign(power=FAULTY.power.mask(FAULTY.index == 0, 1.0))
    found = watch(pd.concat([corrected[:1], corrected[600:]]))
    assert_same(found, watch(corrected, "--out whole.csv"))


def test_a_watch_refuses_to_lose_rows(model):
    watch(FAULTY[:300])
    shutil.copy("s.npz", "old.npz")
    watch(FAULTY[300:600])
    before = Path("w.csv").read_bytes()
    for state in ("old.npz", "missing.npz"):
        assert "would be lost" in watch(
            FAULTY[600:], f"--out w.csv --state {state}", succeeds=False
        )
    with locked(Path("s.npz")):
        assert "locked by another run" in watch(FAULTY, succeeds=False)
    other = tables.fit(
        with_faults(PAST)[:300], time="t", input="speed", value="power", keep_faults=True
    )
    assert " 0 faulty" in other.summary
    approx.save("m.npz", other)
    assert "another model" in watch(FAULTY, succeeds=False)
    assert Path("w.csv").read_bytes() == before


def test_without_times_the_rows_order_serves_and_names_stay_text():
    frame = RECORD[:700].drop(columns="t").rename(columns={"speed": "=speed"})
    rgpr("fit in.csv --input==speed --value power --out m.npz --quiet", frame[:300])
    for rows in (slice(300, 400), slice(300, 500), slice(500, None)):
        found = watch(frame[rows])
    assert_same(found, watch(frame[300:], "--out whole.csv"))
    assert "'=speed" in found


def test_compare_finds_a_gain_and_its_interval_covers_no_change():
    gained = RECORD.assign(power=RECORD.power * np.where(RECORD.index < 2000, 1, 1.02))
    printed = rgpr(f"compare in.csv {FLAGS} --split 2024-01-14T21:20", with_faults(gained))
    assert "a real change" in printed and "dead link: 50 rows" in printed
    same = tables.compare(PAST, FUTURE, time="t", input="speed", angle="direction", value="power")
    assert -2 < same.lower < 0 < same.upper < 2


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("fit in.csv --value power --out x.npz", "--input or --angle"),
        ("fit in.csv --input wind --value power --out x.npz", "no column is named 'wind'"),
        (f"fit in.csv {FLAGS} --out x.npz", "needs 30 rows"),
        (f"fit in.csv {FLAGS} --out x.csv", "must end in .npz"),
        ("predict m.npz in.csv --out in.csv", "would overwrite"),
        ("watch in.csv m.npz --out w.csv", "was not saved by rgpr"),
        (f"compare in.csv {FLAGS}", "--split"),
        (f"compare in.csv {FLAGS} --split soon", "a date such as"),
    ],
)
def test_a_mistake_names_its_cure(line, cause, model):
    assert cause in rgpr(line, PAST[:20], succeeds=False)
