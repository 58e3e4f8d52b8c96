import json

import pandas as pd
import polars as pl
import pytest

import crb as package
from tests.support.known_logs import simulate, write_log


@pytest.fixture
def log(tmp_path):
    return write_log(simulate("lottery", 0, 30, 8).event_log(), tmp_path / "log.csv")


@pytest.mark.parametrize("read", [str, pl.read_csv, pd.read_csv])
def test_it_gives_what_the_command_prints(crb, log, read):
    options = "--budget", 6, "--budget", 0.5, "--outcome-delay-hours", 80, "--json"
    printed = json.loads(crb("backtest", log, *options).stdout)
    result = package.backtest(read(log), budget=[6, 0.5], outcome_delay_hours=80)
    assert result.verdict == printed["verdict"]
    assert result.json["assumed"] == printed["assumed"]
    for policy, kwh in result.policies.select("policy", "kwh_per_signal").rows():
        assert kwh == pytest.approx(printed["policies"][policy]["kwh_per_signal"]["estimate"])


def test_it_writes_a_report_but_never_over_its_input(log):
    package.backtest(pl.read_csv(log), report=log.with_name("report.html"))
    assert "The policies" in log.with_name("report.html").read_text()
    with pytest.raises(package.InputError, match="overwrite"):
        package.backtest(log, report=log)


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [({"budget": 2.5}, "whole count"), ({"outcome_delay_hours": float("nan")}, "delay")],
)
def test_bad_arguments_name_the_cause(log, keywords, cause):
    with pytest.raises(package.InputError, match=cause):
        package.backtest(log, **keywords)
