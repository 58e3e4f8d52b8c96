"""Another producer leaves a transaction open."""

import json
import threading
from contextlib import closing

import pytest

from crb.consumers.runtime import blockages
from tests.support.kafka_broker import open_transaction, transactional_producer
from tests.support.logs import wait_until


@pytest.mark.parametrize("kind", ["contexts", "enrollments", "decisions"])
def test_another_producer_leaves_a_transaction_open(on_kafka, kafka_broker, crb, kind):
    deployment, topic = on_kafka, on_kafka.topic(kind)
    decider = deployment.start("decider").wait_for("is ready")
    with open_transaction(kafka_broker, topic):
        deployment.publisher.records(kind, [(None, b"hidden")] * 2)
        deployment.announce()
        status = json.loads(crb("status", *deployment.options, "--json").stdout)["log"]
        assert status["blocked_topics"] == [topic]
        assert f"{topic} is blocked by a transaction" in crb("status", *deployment.options).stdout

        decider.wait_for(f"{topic} is blocked by a transaction")
        wait_until(lambda: decider.get("/readyz")[0] == 503, "it is not ready")
        assert decider.get("/healthz")[0] == 200
        assert decider.metric("crb_lag_records", topic=kind) == (4 if kind == "contexts" else 3)
        assert decider.metric("crb_worker_blocked_seconds", topic=kind) >= 5
        # Behind a block on `decisions` may lie this event's, so it has to wait.
        assert ("decided 'event-0'" in decider.output) == (kind == "enrollments")

    decider.wait_for("no longer blocked").wait_for("decided 'event-0'")
    wait_until(lambda: decider.get("/readyz")[0] == 200, "it is ready")
    assert decider.metric("crb_worker_blocked_seconds", topic=kind) == 0
    deployment.play(learn=False)
    values = [each.value for each in deployment.records("decisions") if each.value != b"hidden"]
    held_up, later = (" ".join(json.loads(value)["notes"]) for value in values)
    assert topic in held_up
    assert ("opt-outs may be hidden" in held_up) == (kind == "enrollments")
    assert "blocked" not in later


def test_an_opt_out_in_a_transaction_that_is_merely_under_way_is_waited_for(
    rig, kafka_broker, monkeypatch
):
    monkeypatch.setattr("crb.consumers.runtime.cursors.PATIENCE_S", 60)
    monkeypatch.setattr(blockages, "_BLOCKED_AFTER_S", 60)
    session = rig.workers.decider.session
    with closing(transactional_producer(kafka_broker)) as producer:
        producer.begin_transaction()
        leave = {"user_id": "b", "action": "leave", "observed_at": "2024-01-01T12:00:00Z"}
        producer.send(session.topic("enrollments"), json.dumps(leave).encode()).get(30)

        def commit_once_it_is_waited_for():
            wait_until(lambda: session.cursors.blockages.seconds("enrollments"), "it waits")
            producer.commit_transaction()

        committer = threading.Thread(target=commit_once_it_is_waited_for)
        committer.start()
        decision = rig.decide(1)
        committer.join()
    assert decision.selected == ["a", "c"]
    assert not any("blocked" in note for note in decision.notes)


def test_transactions_that_follow_each_other_without_a_gap_block_nothing(monkeypatch):
    now_s = 0
    monkeypatch.setattr(blockages.time, "monotonic", lambda: now_s)
    busy, stuck = blockages.Blockages("p"), blockages.Blockages("p")
    for now_s in range(10):
        busy.note("outcomes", {0: now_s}, {0: now_s + 1})
        stuck.note("outcomes", {0: 0}, {0: now_s + 1})
    assert (busy.any_input_blocked, busy.seconds("outcomes")) == (False, 0)
    assert (stuck.any_input_blocked, stuck.seconds("outcomes")) == (True, 9)


def test_a_model_that_is_being_published_delays_no_decision(rig, kafka_broker):
    session = rig.workers.decider.session
    with closing(transactional_producer(kafka_broker)) as learner:
        learner.begin_transaction()
        learner.send(session.topic("models"), b"", b"chunk").get(30)
        decision = rig.decide(1)
        assert session.cursors.lag["models"] == 1
        learner.abort_transaction()
    assert decision.selected == ["a", "b", "c"]
    assert not session.cursors.blockages.any_input_blocked
