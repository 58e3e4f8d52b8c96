import json
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pytest

import crb as package
from crb.pipeline.backtest.assumed import assume_program, log_events
from crb.pipeline.tables.event_log import read_event_log
from crb.pipeline.tables.read_options import ReadOptions
from tests.support.known_logs import simulate, write_log


@pytest.fixture
def log(tmp_path):
    return write_log(simulate("lottery", 0, 30, 8).event_log(), tmp_path / "log.csv")


@pytest.mark.slow
@pytest.mark.parametrize("read", [str, pl.read_csv, pd.read_csv])
def test_it_gives_what_the_command_prints(crb, log, read):
    options = "--budget", 6, "--budget", 0.5, "--outcome-delay-hours", 80, "--json"
    printed = json.loads(crb("backtest", log, *options).stdout)
    result = package.backtest(read(log), budget=[6, 0.5], outcome_delay_hours=80)
    assert result.verdict == printed["verdict"]
    assert result.json["assumed"] == printed["assumed"]
    for policy, kwh in result.policies.select("policy", "kwh_per_signal").rows():
        assert kwh == pytest.approx(printed["policies"][policy]["kwh_per_signal"]["estimate"])


@pytest.mark.slow
def test_it_writes_a_report_but_never_over_its_input(log):
    package.backtest(pl.read_csv(log), report=log.with_name("report.html"))
    assert "The policies" in log.with_name("report.html").read_text()
    with pytest.raises(package.InputError, match="overwrite"):
        package.backtest(log, report=log)


@pytest.mark.slow
def test_a_budget_given_as_text_is_one_number_and_not_one_for_each_digit(log):
    result = package.backtest(log, budget="12", policy="random")
    assert [each["budget"] for each in result.json["budgets"]] == [12]


@pytest.mark.slow
def test_the_page_describes_a_partial_policy_by_its_own_docstring(log):
    def least_used(event, users, weight):
        """Signals those who have had the fewest signals."""
        return -weight * users["signals"]

    page, mine = log.with_name("report.html"), {"mine": partial(least_used, weight=2)}
    package.backtest(log, policy="random", policies=mine, report=page)
    assert least_used.__doc__ in page.read_text()


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [({"budget": 2.5}, "whole count"), ({"outcome_delay_hours": float("nan")}, "delay")],
)
def test_bad_arguments_name_the_cause(log, keywords, cause):
    with pytest.raises(package.InputError, match=cause):
        package.backtest(log, **keywords)


@pytest.mark.slow
def test_with_load_known_the_verdict_says_whether_the_learner_beats_the_largest(tmp_path):
    rng, events = np.random.default_rng(0), simulate("lottery", 0, 150, 14, effect=0).event_log()
    load_kw, pump = rng.lognormal(0, 0.3, 150), rng.random(150) < 0.3
    reduction_kwh = events.reduction_kwh + events.signalled * load_kw * np.where(pump, 4, 0.3)
    log = write_log(replace(events, reduction_kwh=reduction_kwh), tmp_path / "log.csv")
    users = pl.DataFrame({"user_id": events.user_ids, "load_kw": load_kw, "pump": pump})
    result = package.backtest(log, users=users)
    assert "more than signalling the largest users" in result.verdict
    assert "largest" in result.policies["policy"]
    with pytest.raises(package.InputError, match="none of the log's users"):
        package.backtest(log, users=users.with_columns(user_id="x" + pl.col("user_id")))


def test_a_cold_climate_gets_contexts_of_its_own(sample_data):
    quebec = sample_data / "quebec"
    tables = quebec / "meters.csv.gz", quebec / "events.csv"
    weather = {"weather": quebec / "weather.csv.gz", "time_zone": "America/Montreal"}
    log = read_event_log(package.prepare(*tables, baseline="10-in-10", **weather), ReadOptions())
    contexts = [event.context for event in log_events(log, assume_program(log, None, "q").program)]
    assert np.bincount(contexts).max() < 0.55 * len(contexts)
