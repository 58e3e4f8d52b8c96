"""On a cluster of three: `make test-cluster`. The file's name keeps it out of `make test`."""

import json
import signal
import subprocess
from contextlib import ExitStack

import pytest

from tests.support.deployment import Deployment
from tests.support.kafka_broker import unique_name
from tests.support.kafka_cluster import KafkaCluster
from tests.support.logs import values
from tests.support.monitoring import CRB, running
from tests.support.rig import day


@pytest.fixture(scope="module")
def whole_cluster(kafka_tools, tmp_path_factory):
    with KafkaCluster(tmp_path_factory.mktemp("cluster")) as started:
        yield started


@pytest.fixture
def cluster(whole_cluster):
    for node in whole_cluster.nodes.values():
        if node.process.poll() is not None:
            node.start()
    whole_cluster.await_brokers(3)
    return whole_cluster


def test_leaders_and_the_transaction_coordinator_are_killed_in_mid_publish(
    cluster, tmp_path, monkeypatch
):
    monkeypatch.setenv("HEARTBEAT_SECONDS", "2")  # As shipped.
    with Deployment(tmp_path, cluster.address, users=5000) as deployment:
        decider, learner = deployment.start("decider"), deployment.start("learner")
        standby = deployment.start("decider", "standby", "--standby")
        deployment.play()
        role = f"{deployment.program.name}.decider"
        for moment, find_victim in (
            ("mid-publish", lambda: cluster.leader_of(deployment.topic("decisions"))),
            ("mid-publish", lambda: cluster.coordinator_of(role)),
            ("mid-commit", lambda: cluster.coordinator_of(role)),
            ("mid-commit", lambda: cluster.leader_of(deployment.topic("decisions"))),
            ("mid-publish", lambda: cluster.leader_of(deployment.topic("workers"))),
        ):
            victim = find_victim()
            decider.set_trap(moment, signal.SIGSTOP)
            deployment.announce()
            deployment.wait(lambda: decider.trap_has_sprung, "a pause")
            victim.kill()
            decider.process.send_signal(signal.SIGCONT)
            cluster.await_brokers(2)
            deployment.await_decision()
            deployment.report()
            deployment.await_model()
            victim.start()
            cluster.await_brokers(3)
        assert "taking over" not in standby.output

        # The decider dies with its coordinator, and leaves a transaction open.
        victim = cluster.coordinator_of(role)
        decider.set_trap("mid-publish", signal.SIGKILL)
        deployment.announce()
        deployment.wait(lambda: decider.was_killed, "a kill")
        victim.kill()
        cluster.await_brokers(2)
        deployment.await_decision()
        deployment.report()
        deployment.await_model()
        standby.wait_for(f"decided 'event-{deployment.events - 1}'")
        deployment.assert_one_decision_for_each_event()
        deployment.assert_all_was_learned(learner)


def test_hang_one_of_three_brokers(cluster, tmp_path):
    with Deployment(tmp_path, cluster.address) as deployment, ExitStack() as stack:
        hung = cluster.leader_of(deployment.topic("enrollments"))
        hung.process.send_signal(signal.SIGSTOP)
        stack.callback(hung.process.send_signal, signal.SIGCONT)
        users = [f"new-{number}" for number in range(12)]
        # The first start while the cluster still counts on that broker, and the rest after.
        for together in (users[:4], users[4:8], users[8:]):
            runs = []
            for user in together:
                path = tmp_path / f"{user}.jsonl"
                path.write_text(
                    json.dumps({"user_id": user, "action": "join", "observed_at": day(0)})
                )
                command = [*CRB, "produce", "enrollments", path, *deployment.options]
                runs.append(stack.enter_context(running(command, tmp_path / f"{user}.log")))
            assert [run.wait(120) for run in runs] == [0] * len(runs)
        deployment.log.close()
        deployment.connect()
        sent = b"".join(values(deployment.log, deployment.topic("enrollments"))).decode()
        assert [sent.count(f'"{user}"') for user in users] == [1] * len(users)


def test_create_the_topics_while_one_of_three_brokers_is_down(cluster, tmp_path):
    def create(*command):
        program = tmp_path / "p.toml"
        program.write_text(f'name = "{unique_name()}"\nbudget = 1\ncontexts.labels = ["hot"]')
        words = [*CRB, *command, "--program", program, "--broker", cluster.address]
        return subprocess.run(words, capture_output=True, text=True, check=True).stderr

    assert "Warning" not in create("topics", "create")
    cluster.nodes[3].kill()
    cluster.await_brokers(2)
    assert "decisions: it has two replicas" in create("topics", "create")
    path = tmp_path / "join.jsonl"
    path.write_text(json.dumps({"user_id": "a", "action": "join", "observed_at": day(0)}))
    assert "decisions: it has two replicas" in create("produce", "enrollments", path)
