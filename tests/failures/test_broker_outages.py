"""These stop their broker, so they have one of their own."""

import re
import signal
import time

import pytest

from tests.support.deployment import Deployment
from tests.support.kafka_broker import KafkaBroker
from tests.support.trapped_worker import SILENCE_SECONDS


@pytest.fixture(scope="module")
def own_broker(kafka_tools, tmp_path_factory):
    with KafkaBroker(tmp_path_factory.mktemp("outages")) as running:
        yield running


@pytest.fixture
def deployment(tmp_path, own_broker):
    with Deployment(tmp_path, own_broker.address) as deployed:
        yield deployed


def pause_in_mid_publish(deployment, decider):
    decider.set_trap("mid-publish", signal.SIGSTOP)
    deployment.announce()
    deployment.wait(lambda: decider.trap_has_sprung, "a pause")


def test_sigterm_while_the_broker_hangs_in_mid_publish(deployment, own_broker, monkeypatch):
    deployment.log.writer("warm-up")  # A broker's first claim of a role is slow.
    with monkeypatch.context() as patch:
        patch.setenv("CRB_KAFKA_TIMEOUT_SECONDS", "2")
        decider = deployment.start("decider")
    pause_in_mid_publish(deployment, decider)
    own_broker.process.send_signal(signal.SIGSTOP)
    try:
        decider.process.send_signal(signal.SIGCONT)
        decider.stop(patience_seconds=20)
    finally:
        own_broker.process.send_signal(signal.SIGCONT)

    decider.start()
    decider.wait_for("is ready")
    deployment.play(learn=False)
    deployment.assert_one_decision_for_each_event()


def test_broker_restart_in_mid_publish(deployment, own_broker):
    decider, learner = deployment.start("decider"), deployment.start("learner")
    deployment.play()
    pause_in_mid_publish(deployment, decider)
    own_broker.kill()
    decider.process.send_signal(signal.SIGCONT)

    newcomer = deployment.start("decider", "elsewhere")
    newcomer.wait_for("is not running").stop(patience_seconds=10)
    own_broker.start()
    deployment.log.close()
    deployment.connect()
    deployment.await_decision()
    deployment.report()
    deployment.await_model()
    deployment.play()

    for worker in (decider, learner):
        pauses = [float(each) for each in re.findall(r"trying again in (\S+) s", worker.output)]
        assert pauses[0] < pauses[1] < pauses[2]
    deployment.assert_one_decision_for_each_event()
    deployment.assert_all_was_learned(learner)


def test_pause_the_broker_while_a_replaced_decider_still_runs(deployment, own_broker, monkeypatch):
    deployment.log.writer("warm-up")
    with monkeypatch.context() as patch:
        patch.setenv("CRB_KAFKA_TIMEOUT_SECONDS", "2")
        patch.setenv("HEARTBEAT_SECONDS", "3600")  # So that only its reconnecting can tell it.
        old = deployment.start("decider", "old").wait_for("is ready")
    new = deployment.start("decider", "new").wait_for("is ready")
    own_broker.process.send_signal(signal.SIGSTOP)
    try:
        old.wait_for("trying again")
    finally:
        own_broker.process.send_signal(signal.SIGCONT)
    assert old.exit_code() == 1
    assert "another process has taken over" in old.output
    deployment.play(learn=False)
    new.wait_for("decided 'event-0'")
    assert "taken over" not in new.output


def test_an_outage_is_not_taken_for_the_deciders_silence(deployment, own_broker):
    decider = deployment.start("decider", "first").wait_for("is ready")
    standby = deployment.start("decider", "second", "--standby").wait_for("is ready")
    own_broker.process.send_signal(signal.SIGSTOP)
    time.sleep(2 * SILENCE_SECONDS)
    own_broker.process.send_signal(signal.SIGCONT)
    deployment.play(learn=False)
    decider.wait_for("decided 'event-0'")
    assert "taking over" not in standby.output
