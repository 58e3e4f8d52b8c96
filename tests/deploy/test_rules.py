import re
import shutil
from pathlib import Path

import pytest
import yaml

from tests.support.monitoring import (
    DEPLOY,
    ROOT,
    has_kubernetes_discovery,
    load_yaml,
    promtool,
    shipped_rules,
)

HERE = Path(__file__).parent
PAGES = {"rules": "docs/runbook.md", "program_rules": "docs/monitoring.md"}


def alerts_in(name):
    return {rule["alert"]: rule for rule in shipped_rules(f"{name}.yml") if "alert" in rule}


@pytest.mark.parametrize("name", ["prometheus.yml", "kubernetes.yml"])
def test_prometheus_accepts_the_configuration_and_its_rules(name, tmp_path):
    shutil.copytree(DEPLOY / "prometheus", tmp_path, dirs_exist_ok=True)
    if not has_kubernetes_discovery():
        config = load_yaml(tmp_path / name)
        config["scrape_configs"][0].pop("kubernetes_sd_configs", None)
        (tmp_path / name).write_text(yaml.safe_dump(config))
    promtool("check", "config", "--lint-fatal", tmp_path / name)


@pytest.mark.parametrize("name", [*PAGES, "rules_season"])
def test_the_rules_pass_their_cases(name):
    promtool("test", "rules", HERE / f"{name}_test.yml")


@pytest.mark.parametrize("name", PAGES)
def test_each_alert_has_a_case_that_fires_and_one_that_stays_quiet(name):
    tests = load_yaml(HERE / f"{name}_test.yml")["tests"]
    cases = [case for test in tests for case in test["alert_rule_test"]]
    covered = {(case["alertname"], bool(case.get("exp_alerts"))) for case in cases}
    assert covered == {(alert, fires) for alert in alerts_in(name) for fires in (True, False)}


@pytest.mark.parametrize(("name", "page"), PAGES.items())
def test_each_alert_points_to_its_entry_in_the_manual(name, page):
    alerts = alerts_in(name)
    entries = dict(re.findall(r"^#+ (Crb\w+)\n\n(\w+)", (ROOT / page).read_text(), re.MULTILINE))
    assert entries == {alert: rule["labels"]["severity"].title() for alert, rule in alerts.items()}
    for alert, rule in alerts.items():
        assert rule["annotations"]["runbook"] == f"{page}#{alert.lower()}"
