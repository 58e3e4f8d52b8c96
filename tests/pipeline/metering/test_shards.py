import numpy as np
import polars as pl
import pytest

from crb.consumers.measure.inputs import all_readings
from crb.pipeline.metering.raw_readings import MeterIntake, RawReadings
from crb.pipeline.metering.readings import MeterOptions, clean_readings
from crb.pipeline.metering.series import SEPARATOR
from crb.pipeline.metering.shards import GroupedReadings, clean_in_shards
from crb.schemas.errors import InputError
from crb.schemas.metering import Metering


def clean(raw, **options):
    return clean_readings(list(raw), MeterOptions(**options), MeterIntake(), [], "meters")


def meters(names, kwh, minutes=60):
    """Return the rows of series that each have these readings, so many `minutes` apart."""
    rows = {
        "user_id": pl.Series(np.repeat(names, len(kwh)), dtype=pl.Categorical),
        "minute": np.tile(np.arange(len(kwh), dtype=np.int32) * minutes, len(names)),
        "kwh": np.tile(np.float32(kwh), len(names)),
    }
    return RawReadings(pl.DataFrame(rows, nan_to_null=True), "start", False)


@pytest.mark.parametrize("seed", range(5))
def test_shards_give_the_series_that_one_pass_gives(seed):
    rng = np.random.default_rng(seed)
    users = [f"u{number}" for number in range(30)]
    series = users + [f"{user}{SEPARATOR}export{SEPARATOR}" for user in users[::3]]
    days = []
    for day in range(4):
        present = [name for name in series if day == 0 or rng.random() < 0.9]
        rows = pl.DataFrame(
            {
                "user_id": pl.Series(np.repeat(present, 24), dtype=pl.Categorical),
                "minute": np.tile(np.arange(24, dtype=np.int32) * 60 + 1440 * day, len(present)),
                "kwh": rng.random(24 * len(present), np.float32),
            }
        )
        days.append(RawReadings(rows.sample(fraction=1, shuffle=True, seed=seed), "start", False))
    shards = []
    groups = [GroupedReadings.of(day) for day in days]
    found = clean_in_shards(groups, lambda raw: shards.append(raw) or clean(raw), 500)
    assert len(shards) > 4
    assert found.to_frame().equals(clean(days).to_frame())


USE_KWH = np.random.default_rng(0).random(100, np.float32)
UNUSABLE = {
    "daily": meters(["c", "d"], USE_KWH, minutes=1440),
    "daily totals": meters(["c", "d"], USE_KWH.cumsum(), minutes=1440),
    "empty": meters(["c", "d"], USE_KWH * np.nan),
    "only exports": meters([f"{user}{SEPARATOR}export{SEPARATOR}" for user in "cd"], USE_KWH),
}


@pytest.mark.parametrize("kind", UNUSABLE)
def test_a_shard_without_a_usable_reading_costs_the_others_nothing(kind):
    raw, shards = [meters(["a", "b", "e", "f"], USE_KWH), UNUSABLE[kind]], []
    groups = [GroupedReadings.of(each) for each in raw]
    found = clean_in_shards(groups, lambda own: shards.append(clean(own)) or clean(own), 200)
    assert sorted(len(each.kwh) for each in shards) == [0, 200, 200]
    np.testing.assert_array_equal(found.kwh, np.tile(USE_KWH, 4))
    whole = clean(raw)
    assert (found.user_ids, found.first.tolist()) == (whole.user_ids, whole.first.tolist())


def test_a_fleet_without_a_usable_reading_is_an_error(tmp_path):
    path = tmp_path / "meters.csv"
    path.write_text("user_id,time,kwh\na,2024-07-01T06:00Z,9\na,2024-07-02T06:00Z,8\n")
    with pytest.raises(InputError, match="the meter files: found no readings of use"):
        all_readings(Metering(meters=[str(path)]), tmp_path / "cache", ["a"])


def test_a_shard_of_idle_registers_shows_no_use_if_the_readings_are_said_to_be_totals():
    raw = [meters(["a", "b", "c", "d"], USE_KWH.cumsum()), meters(["y", "z"], np.full(100, 7))]
    groups = [GroupedReadings.of(each) for each in raw]
    found = clean_in_shards(groups, lambda own: clean(own, readings="cumulative"), 200)
    assert found.kwh[found.first[4] :].tolist() == [0] * 2 * 99
    assert found.to_frame().equals(clean(raw).to_frame())
