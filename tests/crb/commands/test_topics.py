import json
import re
from contextlib import closing
from pathlib import Path

import pytest
from kafka.admin import ConfigResource

from crb.pipeline.transport.connect import open_log
from crb.pipeline.transport.kafka import kafka_log
from tests.support.kafka_broker import admin_client, unique_name


@pytest.fixture
def name(tmp_path):
    name = unique_name()
    (tmp_path / "p.toml").write_text(f'name = "{name}"\nbudget = 1\ncontexts.labels = ["hot"]')
    return name


def test_topics_are_created_once(crb, broker, name):
    create = ("topics", "create", "--program", "p.toml", "--broker", broker)
    assert f"created  {name}.decisions" in crb(*create).stdout
    again = json.loads(crb(*create, "--json").stdout)
    assert (again["created"], len(again["existing"]), again["warnings"]) == ([], 8, [])


def test_partitions_go_to_per_user_topics_and_unsafe_ones_get_a_warning(crb, kafka_broker, name):
    with admin_client(kafka_broker) as admin:
        admin.create_topics([f"{name}.decisions"], wait_for_metadata=True)
    result = crb(
        "topics", "create", "--program", "p.toml", "--broker", kafka_broker, "--partitions", 3
    )
    assert f"Warning: topic {name}.decisions: retention.ms is 604800000" in result.stderr
    with closing(open_log(kafka_broker)) as log:
        partitions = [len(log.reader(f"{name}.{kind}").ends()) for kind in ("outcomes", "contexts")]
    assert partitions == [3, 1]


def own_settings(broker, topic):
    with admin_client(broker) as admin:
        described = admin.describe_configs(
            [ConfigResource("topic", topic)], config_filter="modified"
        )
    return {
        name: each["value"]
        for name, each in described["topic"][topic].items()
        if each["config_source"] == "DYNAMIC_TOPIC_CONFIG"
    }


def test_a_topic_setting_can_be_overridden_or_left_out(crb, kafka_broker, name, monkeypatch):
    overrides = "segment.ms=, min.insync.replicas=,retention.ms=7776000000,compression.type=lz4"
    monkeypatch.setenv("CRB_KAFKA_TOPIC_SETTINGS", overrides)
    result = crb("topics", "create", "--program", "p.toml", "--broker", kafka_broker)
    settings = own_settings(kafka_broker, f"{name}.workers")
    assert (settings["retention.ms"], settings["compression.type"]) == ("7776000000", "lz4")
    assert settings["cleanup.policy"] == "compact"
    assert not settings.keys() & {"segment.ms", "min.insync.replicas"}
    assert f"topic {name}.decisions: retention.ms is 7776000000" in result.stderr


def managed_services():
    (page,) = (Path(__file__).parents[3] / "docs").rglob("kafka.md")
    return page.read_text().partition("## Managed services")[2].partition("\n## ")[0]


def test_the_manuals_settings_for_msk_serverless_are_all_ones_that_it_lets_be_set(
    crb, kafka_broker, name, monkeypatch
):
    editable = {"cleanup.policy", "max.message.bytes", "message.timestamp.type"}
    editable |= {"retention.bytes", "retention.ms"}
    monkeypatch.setenv(*re.search(r"export (\w+)=(\S+)", managed_services()).groups())
    result = crb("topics", "create", "--program", "p.toml", "--broker", kafka_broker, "--json")
    assert json.loads(result.stdout)["warnings"] == []
    for kind in ("models", "workers", "decisions"):
        assert own_settings(kafka_broker, f"{name}.{kind}").keys() == editable


def test_the_manual_lists_what_a_service_such_as_event_hubs_must_offer():
    needs, _, event_hubs = managed_services().partition("Event Hubs")
    assert re.search(r"^- Transactions.*^- Unlimited retention", needs, re.M | re.S)
    assert re.search("90 days.*transactions as a preview", event_hubs)


def test_a_refusal_names_each_topic_setting_and_its_advice_works(
    crb, kafka_broker, name, monkeypatch
):
    # To this broker, these two are what segment.ms is to a service that does not let it be set.
    foreign, usual = {"not.here": "1", "nor.this": "2"}, kafka_log.new_topic_settings
    monkeypatch.setattr(
        kafka_log,
        "new_topic_settings",
        lambda topic, replicas, overrides: usual(topic, replicas, foreign | overrides),
    )
    create = ("topics", "create", "--program", "p.toml", "--broker", kafka_broker)
    message = crb(*create, exit_code=1).stderr
    assert f"refuses not.here=1 and nor.this=2 on topic {name}." in message
    monkeypatch.setenv(*re.search(r"with (\w+)=(\S+)", message).groups())
    assert f"created  {name}.decisions" in crb(*create).stdout


def test_a_refused_override_is_to_be_corrected_and_not_left_out(
    crb, kafka_broker, name, monkeypatch
):
    monkeypatch.setenv("CRB_KAFKA_TOPIC_SETTINGS", "retention.ms=-7")
    result = crb("topics", "create", "--program", "p.toml", "--broker", kafka_broker, exit_code=1)
    assert "Correct or remove retention.ms in CRB_KAFKA_TOPIC_SETTINGS" in result.stderr


def test_a_malformed_broker_is_a_users_mistake(crb, name):
    result = crb("topics", "create", "--program", "p.toml", "--broker", "localhost", exit_code=2)
    assert "host:port" in result.stderr
