"""How far each baseline errs on real homes, in hours when the true reduction is zero.

Québec: the 12 coldest working mornings and evenings with no event, each taken for one by itself.
London: the real events, on the 26 homes that were never signalled.
Switzerland: 17:00 to 20:00 on each working day from the third week, with a fifth signalled by lot.

OpenDSM's hourly model runs on Québec in a Python of its own, as it needs older libraries:
    python -m venv /tmp/opendsm && /tmp/opendsm/bin/pip install opendsm "multimethod<2"
    python -m benchmarks.baselines DATA --opendsm /tmp/opendsm/bin/python
"""

import argparse
import subprocess
import tempfile
from datetime import date, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl

from crb.pipeline.metering.baseline import BaselineRule
from crb.pipeline.metering.inputs import InputReader
from crb.pipeline.metering.readings import read_meters
from crb.pipeline.metering.reductions import prepare_log
from crb.pipeline.tables.read_options import ReadOptions

RULES = {
    f"{name}, {adjustment}" if adjustment else name: BaselineRule.named(name, adjustment)
    for name in ("10-in-10", "high-5-of-10", "high-4-of-5")
    for adjustment in (None, "additive", "ratio")
} | {"weather": BaselineRule.named("weather")}
MONTREAL = "America/Montreal"
# The first winter's readings show events that the calendar does not list.
QUEBEC_SINCE = date(2022, 4, 1)
HOURS = (pl.col("end") - pl.col("start")).dt.total_minutes() / 60
ERROR_KW = pl.col("reduction_kwh") / HOURS
UNBIASED_KW = (pl.col("reduction_kwh") - pl.col("baseline_bias_kwh")) / HOURS


def placebo(day, hours, zone):
    start, end = (datetime(day.year, day.month, day.day, h, tzinfo=ZoneInfo(zone)) for h in hours)
    event = pl.DataFrame({"event_id": f"placebo {day}", "start": start, "end": end})
    return event.with_columns(pl.col("start", "end").dt.convert_time_zone("UTC"))


class Quebec:
    def __init__(self, data, since=QUEBEC_SINCE):
        reader, self.since = InputReader(ReadOptions(time_zone=MONTREAL)), since
        self.readings = read_meters([data / "quebec/meters.csv.gz"], reader.options)
        self.events = reader.events(data / "quebec/events.csv")
        self.weather = reader.weather(data / "quebec/weather.csv.gz")

    def log(self, rule, events):
        return prepare_log(
            self.readings, events, None, rule, weather=self.weather, zone=MONTREAL, since=self.since
        ).log

    def coldest(self, hours):
        taken = set(self.events["start"].dt.convert_time_zone(MONTREAL).dt.date())
        days = pl.date_range(self.since + timedelta(days=17), date(2024, 6, 30), eager=True)
        free = pl.concat(
            placebo(day, hours, MONTREAL) for day in days if day.weekday() < 5 and day not in taken
        )
        minutes = [free[name].dt.epoch("s").to_numpy() // 60 for name in ("start", "end")]
        return free[np.argsort(self.weather.mean_c(*minutes), kind="stable")[:12]]

    def errors(self, rule, placebos):
        logs = (
            self.log(rule, pl.concat([self.events, one]).sort("start")).filter(event_id=one[0, 0])
            for one in placebos.iter_slices(1)
        )
        return pl.concat(logs)

    def opendsm_errors(self, python, placebos):
        def times(minutes):
            return pl.Series(minutes * np.int64(60_000_000)).cast(pl.Datetime("us", "UTC"))

        use = self.readings.to_frame()
        weather = pl.DataFrame({"time": times(self.weather.minutes), "c": self.weather.celsius})
        hourly = use.with_columns(time=times(use["minute"].to_numpy())).join(weather, on="time")
        with tempfile.TemporaryDirectory() as folder:
            hourly.filter(pl.col("time").dt.date() >= self.since).write_csv(f"{folder}/hourly.csv")
            self.events.write_csv(f"{folder}/events.csv")
            placebos.write_csv(f"{folder}/placebos.csv")
            script = Path(__file__).with_name("baselines_opendsm.py")
            subprocess.run([python, "-I", script, folder, MONTREAL], check=True)
            return pl.read_csv(f"{folder}/errors.csv")


def london_errors(data, rule, controls=True):
    folder, reader = data / "london", InputReader(ReadOptions(time_zone="UTC"))
    readings = read_meters([folder / "meters", folder / "meters_no_header"], reader.options)
    events = reader.events(folder / "events.csv")
    signals = reader.signals(folder / "signals.csv", events)
    weather, since = reader.weather(folder / "Temperature.xlsx"), date(2013, 1, 1)
    log = prepare_log(
        readings, events, signals if controls else None, rule, weather=weather, since=since
    ).log
    return log.join(signals, on="user_id", how="anti")


def swiss_errors(data, rule, controls=True):
    readings = read_meters([data / "swiss/meters.parquet"], ReadOptions(time_zone="UTC"))
    rng, logs = np.random.default_rng(0), []
    for day in pl.date_range(date(2018, 11, 12), date(2018, 12, 14), eager=True):
        if day.weekday() < 5:
            event = placebo(day, (17, 20), "UTC")
            chosen = rng.choice(readings.user_ids, len(readings.user_ids) // 5, replace=False)
            signals = pl.DataFrame({"event_id": event[0, 0], "user_id": chosen})
            logs.append(prepare_log(readings, event, signals if controls else None, rule).log)
    return pl.concat(logs)


def noise_kw(logs):
    """For each log, over the rows that all know: the errors' s.d., and the median home's."""
    keys = ["event_id", "user_id"]
    known = [log.drop_nulls("reduction_kwh").select(keys) for log in logs.values()]
    shared = pl.concat(known).group_by(keys).len().filter(len=len(logs))
    rows = {name: log.join(shared, on=keys, how="semi") for name, log in logs.items()}
    return {
        name: (
            own.select(ERROR_KW.std()).item(),
            own.group_by("user_id").agg(ERROR_KW.std())["reduction_kwh"].median(),
        )
        for name, own in rows.items()
    }


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("data", type=Path, help="the folder with quebec/, london/ and swiss/")
    parser.add_argument("--opendsm", metavar="PYTHON", help="a Python that has opendsm")
    parser.add_argument("--since", type=date.fromisoformat, default=QUEBEC_SINCE, help="for Québec")
    options = parser.parse_args()
    quebec = Quebec(options.data, options.since)
    shown = ("10-in-10", "10-in-10, additive", "weather")
    for hours in ((6, 9), (16, 20)):
        placebos = quebec.coldest(hours)
        print(f"Québec, {hours[0]}:00 to {hours[1]}:00, kW a home: mean error, less bias, r.m.s.")
        for name in shown:
            errors = quebec.errors(RULES[name], placebos)
            figures = errors.select(
                a=ERROR_KW.mean(), b=UNBIASED_KW.mean(), c=ERROR_KW.pow(2).mean().sqrt()
            )
            print(f"  {name:26}" + "{:+8.2f}{:+8.2f}{:8.2f}".format(*figures.row(0)))
        if options.opendsm:
            errors = quebec.opendsm_errors(options.opendsm, placebos)["error_kw"].to_numpy()
            rms = (errors**2).mean() ** 0.5
            print(f"  {'OpenDSM hourly':26}{errors.mean():+8.2f}{'':8}{rms:8.2f}")
    print("Québec's events: kW a home less bias, and kWh moved to before and after")
    for name in shown:
        figures = quebec.log(RULES[name], quebec.events).select(UNBIASED_KW, "^shifted.*$").mean()
        print(f"  {name:26}" + "{:+8.2f}{:+8.2f}{:+8.2f}".format(*figures.row(0)))
    for place, errors_of in (("London", london_errors), ("Switzerland", swiss_errors)):
        logs = {name: errors_of(options.data, rule) for name, rule in RULES.items()}
        logs["weather, all signalled"] = errors_of(options.data, RULES["weather"], controls=False)
        print(f"{place}, kW: s.d. of the errors, and the median home's")
        for name, figures in noise_kw(logs).items():
            print(f"  {name:26}" + "{:8.3f}{:8.3f}".format(*figures))


if __name__ == "__main__":
    main()
