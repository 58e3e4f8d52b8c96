from datetime import timedelta

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from crb.pipeline.metering.readings import read_meters
from crb.pipeline.tables.read_options import ReadOptions
from crb.schemas.errors import InputError
from tests.support.meters import MONDAY, moments, readings_of

ZERO = int(MONDAY.timestamp()) // 60
TIMES = moments(2, 30)
KWH = [(n * 7 % 11) / 4 for n in range(len(TIMES))]
HALF_HOUR = timedelta(minutes=30)


def use(readings, *windows):
    return readings.use_kwh(np.array(windows) + ZERO, slice(0, 1))[0]


def long(header, line):
    return "\n".join([header, *map(line, TIMES, KWH)])


def wide(labels):
    days = [
        f"home,2024-01-0{day + 1}," + ",".join(map(str, KWH[48 * day :][:48])) for day in (0, 1)
    ]
    return "\n".join(["Customer,Date," + ",".join(labels), *days])


SAME_READINGS = {
    "long": long("user_id,time,kwh", lambda t, k: f"home,{t:%F %R},{k}"),
    "named after the file": long("time,kwh", lambda t, k: f"{t:%F %R},{k}"),
    "no header": long("", lambda t, k: f"home,Std,{t:%F %T}.0000000, {k} ,B"),
    "no header, time first": long("", lambda t, k: f"{t:%F};{t:%R};home;{k}".replace(".", ",")),
    "Wh": long("time,Usage (Wh)", lambda t, k: f"{t:%F %R},{k * 1000}"),
    "unit column": long("time,value,unit", lambda t, k: f"{t:%F %R},{k * 1000},Wh"),
    "kW": long("time,Demand (kW)", lambda t, k: f"{t:%F %R},{k * 2}"),
    "export beside use": long("time,Export kWh,Grid kWh", lambda t, k: f"{t:%F %R},9,{k + 9}"),
    "ends": long("Interval ending,kWh", lambda t, k: f"{t + HALF_HOUR:%F %R},{k}"),
    "last minutes": long(
        "Date,End time,kWh", lambda t, k: f"{t:%F},{t + timedelta(minutes=29):%R},{k}"
    ),
    "both ends": long(
        "End date,Start date,kWh", lambda t, k: f"{t + HALF_HOUR:%F %R},{t:%F %R},{k}"
    ),
    "two columns": long("DATE,START TIME,END TIME,USAGE (kWh)", lambda t, k: f"{t:%F,%R},0:00,{k}"),
    "ranges": long("Time period,Usage", lambda t, k: f"{t:%F %T} to {t + HALF_HOUR:%F %T},{k}"),
    "jitter": long("time,kwh", lambda t, k: f"{t - timedelta(milliseconds=3):%F %T.%f},{k}"),
    "a row a day": wide(f"{t:%R}" for t in TIMES[:48]),
    "a row a day, by end": wide(f"{t:%I:%M %p}" for t in TIMES[1:49]),
    "a row a day, by range": wide(f"{t:%R}-{t + HALF_HOUR:%R}" for t in TIMES[:48]),
    "a row a day, serial dates": wide(f"{t:%R}" for t in TIMES[:48]).replace("2024-01-01", "45292"),
    "a row a day, from 0": wide(f"hh_{n}" for n in range(48)),
    "a row a day, from 1": wide(str(n + 1) for n in range(48)),
}


def read(tmp_path, text, **options):
    (tmp_path / "home.csv").write_text(text)
    return read_meters([tmp_path], ReadOptions(time_zone="UTC", **options))


@pytest.mark.parametrize("form", SAME_READINGS)
def test_every_form_gives_the_same_readings(tmp_path, form):
    readings = read(tmp_path, SAME_READINGS[form])
    assert readings.user_ids == ("home",)
    assert (readings.start_minute - ZERO).tolist() == list(range(0, 2880, 30))
    assert set(readings.length_minutes) == {30}
    assert readings.kwh.tolist() == KWH


def test_hours_ending_1_to_24(tmp_path):
    lines = [f"2024-01-01,{hour},{hour % 5}" for hour in range(1, 25)]
    readings = read(tmp_path, "\n".join(["Date,Hour ending,kWh", *lines]))
    assert use(readings, (0, 60), (1380, 1440)).tolist() == [1, 4]


def test_a_row_a_day_with_its_columns_reversed(tmp_path):
    lines = [line.split(",")[::-1] for line in SAME_READINGS["a row a day"].splitlines()]
    assert read(tmp_path, "\n".join(map(",".join, lines))).kwh.tolist() == KWH


def test_stamps_can_be_declared_to_mark_ends(tmp_path):
    readings = read(tmp_path, SAME_READINGS["long"], columns={"interval_end": "time"})
    assert readings.start_minute[0] == ZERO - 30


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,kwh", "no readings"),
        ("date,kwh\n2024-01-01,9\n2024-01-02,8", "60 minutes or less"),
        (
            long("Wer,time,kwh", lambda t, k: f"a,{t:%F %R},{k}\nb,{t:%F %R},9"),
            "--column user_id",
        ),
        (long("time,kVArh", lambda t, k: f"{t:%F %R},{k}"), "no column for kwh"),
        (long("time,value,uom", lambda t, k: f"{t:%F %R},{k},therms"), "row 2: the unit is therms"),
        (long("", lambda t, k: f"{t:%F %R},{k},0.3"), "--column"),
    ],
    ids=["empty", "daily", "unnamed meters", "unknown unit", "gas", "two numbers"],
)
def test_what_cannot_be_trusted_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)


def test_repeats_count_once_and_conflicts_are_unknown():
    rows = [("a", time, 1.0) for time in TIMES]
    stray = ("a", TIMES[4] + timedelta(minutes=24), 9.0)
    between = ("a", TIMES[6] + timedelta(minutes=15), 1.0)
    extra = [rows[0], ("a", TIMES[1], None), ("a", TIMES[2], 5.0), stray, between]
    readings = readings_of(extra + rows)
    windows = (0, 60), (60, 90), (90, 180), (180, 210), (240, 300)
    assert_allclose(use(readings, *windows), [2, np.nan, 3, np.nan, 2])
    assert [note.split()[2] for note in readings.notes] == ["2", "2", "1", "3"]


def test_alternate_gaps_do_not_pass_for_a_longer_interval():
    readings = readings_of(("a", t, 1.0) for n, t in enumerate(TIMES) if n > 20 or n % 2 == 0)
    assert_allclose(use(readings, (0, 60), (720, 780)), [np.nan, 2])


def test_a_meter_may_change_its_interval():
    later = moments(2, 15, MONDAY + timedelta(days=2))
    readings = readings_of([("a", t, 2.0) for t in moments(2)] + [("a", t, 0.5) for t in later])
    assert_allclose(use(readings, (0, 5760), (2850, 2910)), [192, 2])


@given(st.sampled_from([5, 10, 15, 20, 30, 60]), st.integers(0, 2**32 - 1))
def test_windows_match_a_sum_minute_by_minute(minutes, seed):
    rng = np.random.default_rng(seed)
    times = moments(1, minutes)
    kwh = np.where(rng.random((2, len(times))) < 0.03, np.nan, rng.random((2, len(times))))
    rows = [
        (user, t, k)
        for user, own in zip("ab", kwh, strict=True)
        for t, k in zip(times, own, strict=True)
    ]
    readings = readings_of(rows[at] for at in rng.permutation(len(rows)))
    starts = np.sort(rng.integers(0, 1200, 8))
    windows = np.column_stack([starts, starts + rng.integers(1, 240, 8)])
    by_minute = np.repeat(kwh / minutes, minutes, axis=1)
    expected = np.transpose([by_minute[:, start:end].sum(axis=1) for start, end in windows])
    assert_allclose(readings.use_kwh(windows + ZERO, slice(0, 2)), expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("name", "zone", "minutes", "count"),
    [
        ("green_button_pge.csv", "America/Los_Angeles", 60, 8807),
        ("green_button_sce.csv", "America/Los_Angeles", 60, 1311),
        ("london_datastore_sample.csv", "UTC", 30, None),
    ],
)
def test_utilities_own_exports(sample_data, name, zone, minutes, count):
    path = sample_data / "exports" / name
    readings = read_meters([path], ReadOptions(time_zone=zone))
    if count is None:
        plain = pl.read_csv(path, null_values="Null").drop_nulls().unique("DateTime")
        count = len(plain)
        assert readings.kwh.sum() == pytest.approx(plain[:, 3].sum())
    assert (len(readings.kwh), set(readings.length_minutes)) == (count, {minutes})
