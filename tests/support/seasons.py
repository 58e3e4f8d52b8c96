"""Other seasons, some on real homes' baseline errors, and what the learner makes of one."""

from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta

import numpy as np
import polars as pl

from crb.pipeline.engine.loop import Loop
from crb.pipeline.learning.drift import measure_drift
from crb.pipeline.simulation.season import SeasonEvent, SeasonWorld, SimulatedSeason
from crb.pipeline.simulation.summer import draw_summer
from crb.pipeline.simulation.world import play
from tests.support.london_placebo import unsignalled_readings


@dataclass(frozen=True)
class Record:
    """By event."""

    true_kwh: np.ndarray
    expected_kwh: np.ndarray  # NaN without a forecast, as are the next two.
    low_kwh: np.ndarray
    high_kwh: np.ndarray
    signals: np.ndarray
    alarms: np.ndarray


def learners_record(world, program, events, responses=None):
    """With `responses`, the fleet's in each event, the drift alarm is followed too."""
    world = SeasonWorld(world, program) if isinstance(world, SimulatedSeason) else world
    loop, rows = Loop(program), []
    for number, (draft, response) in enumerate(play(world, loop, events)):
        summary, alarm = draft.summary, False
        if responses is not None:
            alarm = measure_drift(loop.engine.epoch().evidence.take(), program).alarm
            world.response = responses[min(number + 1, events - 1)]
        forecast = summary.expected_kwh, summary.expected_kwh_low, summary.expected_kwh_high
        rows.append((response.true_kwh.sum(), *forecast, summary.signals, alarm))
    return Record(*np.array(rows, float).T)


def shuffled_summer(users, seed):
    season, order = draw_summer(users, seed), np.random.default_rng(seed).permutation(users)
    features = {name: np.array(column)[order].tolist() for name, column in season.features.items()}
    return replace(season, features=features)


def cluttered_summer(users, seed):
    """With 300 postcodes and five numbers that say nothing, and a fifth of each feature missing."""
    season, rng = draw_summer(users, seed), np.random.default_rng(seed)
    features = season.features | {f"noise_{n}": rng.normal(size=users).tolist() for n in range(5)}
    features["postcode"] = [f"P{each}" for each in rng.integers(300, size=users)]
    gaps = {name: rng.random(users) < 0.2 for name in features}
    features = {name: np.where(gaps[name], None, each).tolist() for name, each in features.items()}
    return replace(season, features=features)


def habituating_summer(users, seed):
    """A signal tires a user 0.6 times as much as in `summer`, and they never recover."""
    season = draw_summer(users, seed)
    return replace(season, fatigue_rates=0.6 * season.fatigue_rates, fatigue_half_life_days=np.inf)


def fading_summer(users, seed):
    """Everyone's effect falls by 3% with each event, signalled or not: by 60% in 30 events."""
    season = draw_summer(users, seed)
    return with_events(
        season, lambda x, number: {"effects_kw": x.effects_kw * np.exp(-0.03 * number)}
    )


def quitting_summer(users, seed):
    """After each signal, a user gives up for good with a chance of 6%."""
    patience = np.random.default_rng([seed, 9]).geometric(0.06, users)
    return replace(draw_summer(users, seed), patience=patience)


def with_events(season, changes):
    """Return the season with the fields that `changes(event, number)` gives each event."""

    def event(number):
        usual = season.event(number)
        return replace(usual, **changes(usual, number))

    return replace(season, event=event)


def winter(users, seed):
    """No fatigue. Heating is a label, the middle-aged respond most, and events vary by 15%."""
    rng = np.random.default_rng([seed, 7])
    heating = rng.choice(["gas", "heat pump", "resistive"], users, p=[0.5, 0.3, 0.2])
    load_kw = rng.lognormal(0, 0.5, users) * np.where(heating == "gas", 0.8, 2.5)
    age = rng.uniform(20, 90, users)
    share = np.select([heating == "gas", heating == "heat pump"], [0.06, 0.1], 0.25)
    keen = 0.15 + 0.7 * np.exp(-(((age - 50) / 15) ** 2))
    size_kw = load_kw * share * (rng.random(users) < keen) * rng.lognormal(0, 0.4, users)
    noise_kw, bias = 0.3 * load_kw * rng.lognormal(0, 0.25, users), rng.normal(-0.05, 0.06, users)
    days = np.cumsum(rng.integers(1, 8, 1000))

    def event(number):
        luck = np.random.default_rng([seed, 8, number])
        temperature_c, hours = luck.normal(-8, 5), luck.choice([2.0, 3.0, 4.0])
        cold = np.exp(-0.03 * (temperature_c + 8) * (heating != "gas")) * luck.lognormal(0, 0.15)
        skewed = (2 - luck.gamma(2, 1, users)) / 2**0.5
        errors_kw = noise_kw * skewed + load_kw * (bias + luck.normal(0, 0.1))
        start = datetime(2024, 11, 15, 6, tzinfo=UTC) + timedelta(days=int(days[number]))
        features = {"temperature_c": float(temperature_c)}
        return SeasonEvent(start, hours, features, size_kw * cold, np.ones(users, bool), errors_kw)

    features = {"load_kw": load_kw.tolist(), "heating": heating.tolist(), "age": age.tolist()}
    return SimulatedSeason(features, np.zeros(users), event)


def labelled_winter(users, seed):
    """`winter` with 40 districts that say nothing, and a seventh of each feature missing."""
    season, rng = winter(users, seed), np.random.default_rng([seed, 10])
    districts = {"district": [f"D{each}" for each in rng.integers(40, size=users)]}
    features = {
        name: np.where(rng.random(users) < 1 / 7, None, each).tolist()
        for name, each in (season.features | districts).items()
    }
    return replace(season, features=features)


def car_chargers(users, seed):
    """Cars whose charging can be paused, if they are plugged in.

    Commuters are mostly plugged in at night, and the others by day, but no feature says who is
    which. The baseline's error is whether a car happens to charge, so it is far from normal.
    """
    rng = np.random.default_rng([seed, 11])
    charger_kw = rng.choice([3.6, 7.2, 11.0], users, p=[0.3, 0.55, 0.15])
    commutes, use = rng.random(users) < 0.6, rng.beta(2, 4, users)
    has_app = rng.random(users) < 0.5
    complies = (rng.random(users) < np.where(has_app, 0.8, 0.3)) * rng.uniform(0.5, 1, users)

    def event(number):
        luck = np.random.default_rng([seed, 12, number])
        hour = int(luck.choice([13, 21]))
        chance = use * np.where(commutes == (hour == 21), 1, 0.2)
        charging = luck.random(users) < chance
        errors_kw = charger_kw * (chance - charging) + luck.normal(0, 0.3, users)
        start = datetime(2025, 3, 1, hour, tzinfo=UTC) + timedelta(days=4 * number)
        effects_kw, everyone = charger_kw * chance * complies, np.ones(users, bool)
        return SeasonEvent(start, 2.0, {"hour": float(hour)}, effects_kw, everyone, errors_kw)

    load_kw = 0.4 + 0.6 * charger_kw * use * rng.lognormal(0, 0.3, users)
    features = {"load_kw": load_kw, "charger_kw": charger_kw, "has_app": has_app}
    return SimulatedSeason(
        {name: x.tolist() for name, x in features.items()}, np.zeros(users), event
    )


def shift_homes(users, seed):
    """Three kinds of home, each of which is occupied, and responds, at another time of day."""
    rng = np.random.default_rng([seed, 13])
    load_kw, home_at = rng.lognormal(0.3, 0.4, users), rng.choice([8, 13, 19], users)
    size_kw = 0.4 * load_kw * rng.gamma(6, 1 / 6, users)

    def event(number):
        luck = np.random.default_rng([seed, 14, number])
        hour = int(luck.choice([8, 13, 19]))
        errors_kw = load_kw * (0.25 * luck.standard_t(5, users) + luck.normal(0, 0.05))
        start = datetime(2025, 1, 6, hour, tzinfo=UTC) + timedelta(days=3 * number)
        effects_kw, everyone = size_kw * np.where(home_at == hour, 1, 0.15), np.ones(users, bool)
        return SeasonEvent(start, 2.0, {"hour": float(hour)}, effects_kw, everyone, errors_kw)

    return SimulatedSeason({"load_kw": load_kw.tolist()}, np.zeros(users), event)


def mixed_sites(users, seed):
    """Homes and a few shops on poor meters, with no features. It has served in no design.

    One site in fifty is a shop, twenty times as large. Errors last for days, and one reading in a
    thousand is a hundred times too large. Half of the sites respond, and they tire for a week.
    """
    rng = np.random.default_rng([seed, 15])
    load_kw = rng.lognormal(0, 0.4, users) * np.where(rng.random(users) < 0.02, 20, 1)
    size_kw = load_kw * (rng.random(users) < 0.5) * rng.uniform(0.1, 0.5, users)
    lasting = rng.standard_normal((200, users))
    for number in range(1, len(lasting)):
        lasting[number] = 0.3 * lasting[number - 1] + 0.95 * lasting[number]
    days = np.cumsum(rng.integers(1, 6, len(lasting)))

    def event(number):
        luck = np.random.default_rng([seed, 16, number])
        glitches = np.where(luck.random(users) < 0.001, 100, 1)
        errors_kw = load_kw * (0.2 * lasting[number] * glitches + luck.normal(0, 0.05))
        start = datetime(2025, 5, 1, 15, tzinfo=UTC) + timedelta(days=int(days[number]))
        effects_kw = size_kw * luck.lognormal(0, 0.08)
        return SeasonEvent(start, 2.0, {}, effects_kw, luck.random(users) < 0.9, errors_kw)

    return SimulatedSeason({}, rng.uniform(0, 0.2, users), event, fatigue_half_life_days=7.0)


def planted(starts, hours, errors_kw, load_kw, effects_kw):
    """A steady effect on real errors [T, N]. Past the last event, they come again a year later."""

    def event(number):
        years, at = divmod(number, len(starts))
        start, everyone = starts[at] + timedelta(days=371 * years), np.ones(len(load_kw), bool)
        return SeasonEvent(start, hours[at], {}, effects_kw, everyone, errors_kw[at])

    return SimulatedSeason({"load_kw": load_kw.tolist()}, np.zeros(len(load_kw)), event)


def swiss_homes(sample_data):
    """From a seed to a season: 17:00 to 20:00 on each weekday, against the ten weekdays before."""
    evenings = (
        pl.read_parquet(sample_data / "swiss" / "meters.parquet")
        .filter(pl.col("time").dt.hour().is_between(17, 19), pl.col("time").dt.weekday() <= 5)
        .group_by("user_id", day=pl.col("time").dt.date())
        .agg(pl.col("kwh").mean())
        .pivot("user_id", index="day", sort_columns=True)
        .sort("day")
    )
    use_kw = evenings.drop("day").to_numpy()
    load_kw = use_kw[:10].mean(axis=0)
    # Some meters are far too large for homes, or show nothing, or run backwards.
    homes = (load_kw > 0.1) & (load_kw < 10) & (use_kw >= 0).all(axis=0)
    use_kw, load_kw = use_kw[:, homes], load_kw[homes]
    errors_kw = [
        use_kw[day - 10 : day].mean(axis=0) - use_kw[day] for day in range(10, len(use_kw))
    ]
    starts = [datetime(d.year, d.month, d.day, 17, tzinfo=UTC) for d in evenings["day"][10:]]

    def draw(seed):
        effects_kw = 0.12 * load_kw * np.random.default_rng(seed).gamma(2, 0.5, len(load_kw))
        return planted(starts, [3.0] * len(starts), errors_kw, load_kw, effects_kw)

    return draw


def london_homes(sample_data):
    """From a seed to a season: the trial's homes that were never signalled, who now save 25%."""
    london = sample_data / "london"
    log = pl.read_csv(london / "event_log.csv", try_parse_dates=True).sort("start", "user_id")
    log = log.filter(pl.col("signalled").sum().over("user_id") == 0)
    events = log.unique("event_id").sort("start")
    hours = ((events["end"] - events["start"]).dt.total_minutes() / 60).to_numpy()
    errors_kw = (
        log["reduction_kwh"].fill_null(0).to_numpy().reshape(len(events), -1) / hours[:, None]
    )
    readings = unsignalled_readings(london).group_by("user_id").agg(pl.col("kwh").mean() * 2)
    load_kw = readings.sort("user_id")["kwh"].to_numpy()

    def draw(seed):
        effects_kw = 0.25 * load_kw * np.random.default_rng(seed).gamma(4, 0.25, len(load_kw))
        return planted(events["start"].to_list(), hours.tolist(), errors_kw, load_kw, effects_kw)

    return draw
