"""The scenario `summer`: homes that cool, on the 30 hottest days from June to September.

Its sizes are in line with published trials: most homes never respond, a few give most of the
savings, the response fades under repeated signals, and the baseline's error dwarfs it.
"""

from datetime import UTC, datetime, timedelta
from functools import cache

import numpy as np

from crb.pipeline.arrays import Floats
from crb.pipeline.simulation.season import SeasonEvent, SimulatedSeason
from crb.schemas.program import Program, build_program

SUMMER = "summer"
USERS, EVENTS = 2000, 30
BINS = {"temperature_c": [33, 36]}
_DAYS = 120
_FIRST_YEAR = 2024


def summer_program(seed: int = 0) -> Program:
    settings = {"name": SUMMER, "seed": seed, "budget": 0.2, "contexts": {"bins": BINS}}
    return build_program(settings, SUMMER)


def draw_summer(users: int, seed: int) -> SimulatedSeason:
    """Draw a fleet of homes and its events. Every 30 events, the next year's weather begins."""
    rng = np.random.default_rng([seed, 0])
    load_kw = rng.lognormal(np.log(1.5), 0.6, users)
    cooling = rng.random(users) < np.minimum(0.25 + 0.2 * load_kw, 0.9)
    thermostat = cooling & (rng.random(users) < 0.3)
    engaged = rng.random(users) < np.where(thermostat, 0.85, 0.35)
    share = np.select([thermostat, cooling], [0.35, 0.22], 0.1)
    size_kw = engaged * load_kw * share * rng.gamma(3, 1 / 3, users)
    noise_kw = 0.35 * load_kw**0.8 * rng.lognormal(0, 0.3, users)
    bias = rng.normal(0.03, 0.08, users)
    features = {
        "load_kw": (load_kw * rng.lognormal(0, 0.15, users)).round(3),
        "cooling": cooling != (rng.random(users) < 0.1),
        "thermostat": thermostat,
        "floor_m2": (90 * load_kw**0.3 * rng.lognormal(0, 0.3, users)).round(),
        "tenure_years": rng.uniform(0, 20, users).round(1),
    }

    def event(number: int) -> SeasonEvent:
        year, luck = number // EVENTS, np.random.default_rng([seed, 2, number])
        temperatures_c = _weather(seed, year)
        day = int(np.sort(np.argsort(-temperatures_c)[:EVENTS])[number % EVENTS])
        common = luck.normal(0, 0.08)
        return SeasonEvent(
            start=datetime(_FIRST_YEAR + year, 6, 1, 17, tzinfo=UTC) + timedelta(days=day),
            hours=3.0,
            features={"temperature_c": round(float(temperatures_c[day]), 1)},
            effects_kw=size_kw * np.exp(0.07 * (temperatures_c[day] - 33) * cooling),
            takes_part=luck.random(users) >= 0.15,
            errors_kw=noise_kw * luck.standard_t(4, users) / 2**0.5 + load_kw * (bias + common),
        )

    listed = {name: column.tolist() for name, column in features.items()}
    return SimulatedSeason(listed, rng.uniform(0.05, 0.3, users), event)


@cache
def _weather(seed: int, year: int) -> Floats:
    """Each day's temperature in °C."""
    anomaly = np.random.default_rng([seed, 1, year]).standard_normal(_DAYS)
    for day in range(1, _DAYS):
        anomaly[day] = 0.75 * anomaly[day - 1] + 0.66 * anomaly[day]
    return np.asarray(27 + 4 * np.sin(np.pi * np.arange(_DAYS) / _DAYS) + 3.5 * anomaly)
