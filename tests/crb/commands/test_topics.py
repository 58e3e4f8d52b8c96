import json
from contextlib import closing

import pytest

from crb.pipeline.transport.connect import open_log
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


def test_a_malformed_broker_is_a_users_mistake(crb, name):
    result = crb("topics", "create", "--program", "p.toml", "--broker", "localhost", exit_code=2)
    assert "host:port" in result.stderr
