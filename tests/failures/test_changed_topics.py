"""Topics that are deleted, created again, emptied or given more partitions, on real Kafka."""

import json
import shutil
import time

import pytest
from kafka import KafkaProducer, TopicPartition

from crb.consumers.decider.worker import Decider
from crb.consumers.runtime.checkpoint import Checkpoint
from crb.consumers.runtime.log_session import LogSession
from crb.consumers.runtime.loop import Runtime
from crb.pipeline.transport.kafka import partitions
from crb.pipeline.transport.log import OffsetsLost
from crb.producers.publisher import Publisher
from tests.support.kafka_broker import admin_client, delete_topic
from tests.support.logs import wait_until
from tests.support.rig import day


def start_decider(rig, folder, **options):
    """As a new process would, from the checkpoint in `folder` if there is one."""
    rig.workers.decider.session.disconnect()
    decider = Decider(rig.program, LogSession(rig.log, rig.program.name, "decider", **options))
    runtime = Runtime(decider, Checkpoint(folder, "decider"))
    runtime.restore()
    rig.workers.decider = decider
    decider.connect()
    rig.workers.decide()
    runtime.save()


def create_again(rig, broker, kind):
    delete_topic(broker, f"{rig.program.name}.{kind}")
    rig.publisher = Publisher(rig.log, rig.program.name)


def decided(rig):
    return [decision.event_id for decision in rig.decisions()]


def test_delete_and_re_create_enrollments_and_write_as_many_records(rig, kafka_broker, tmp_path):
    start_decider(rig, tmp_path)
    create_again(rig, kafka_broker, "enrollments")
    rig.enroll("b", at=0.5, action="leave")
    with pytest.raises(OffsetsLost, match="enrollments was deleted and created again"):
        rig.decide(1)
    with pytest.raises(OffsetsLost, match=r"enrollments is not the topic .* --accept-loss"):
        start_decider(rig, tmp_path)
    assert decided(rig) == []

    start_decider(rig, tmp_path, accept_loss=True)
    assert rig.decisions()[-1].selected == ["a", "c"]
    start_decider(rig, tmp_path)
    assert rig.decide(2).selected == ["a", "c"]


def test_a_worker_that_stops_for_a_re_created_topic_says_so_in_status(on_kafka, kafka_broker, crb):
    decider = on_kafka.start("decider").wait_for("is ready")
    decider.stop()
    delete_topic(kafka_broker, on_kafka.topic("enrollments"))
    decider.start()
    assert decider.exit_code() == 1
    assert "enrollments is not the topic" in decider.output
    assert "enrollments is not the topic" in crb("status", *on_kafka.options).stdout


def test_a_bad_record_at_an_old_offset_of_a_re_created_topic_gets_its_letter(
    rig, kafka_broker, tmp_path
):
    rig.send("observations", b"first")
    rig.workers.decide()
    create_again(rig, kafka_broker, "observations")
    rig.send("observations", b"second")
    start_decider(rig, tmp_path)
    assert [(each.letter.offset, each.value) for each in rig.letters()] == [
        (0, b"first"),
        (0, b"second"),
    ]


@pytest.mark.parametrize("created_by", ["the decider", "a producer", "another tool", "0.1.0's log"])
def test_delete_decisions_and_the_state_folder(rig, kafka_broker, tmp_path, created_by):
    topic = f"{rig.program.name}.decisions"
    rig.decide(1)
    delete_topic(kafka_broker, topic)
    if created_by == "a producer":
        Publisher(rig.log, rig.program.name)
    elif created_by == "another tool":
        with admin_client(kafka_broker) as admin:
            admin.create_topics([topic], wait_for_metadata=True)
    elif created_by == "0.1.0's log":
        delete_topic(kafka_broker, f"{rig.program.name}.workers")

    for attempt in ("first", "second"):
        with pytest.raises(OffsetsLost, match=r"decisions was deleted .* --accept-loss"):
            start_decider(rig, tmp_path / attempt)
    start_decider(rig, tmp_path / "accepted", accept_loss=True)
    start_decider(rig, tmp_path / "another empty folder")
    assert decided(rig) == []
    rig.decide(2)
    assert decided(rig) == ["e2"]


def test_topics_create_warns_that_the_decisions_are_lost(on_kafka, kafka_broker, crb):
    on_kafka.announce()
    delete_topic(kafka_broker, on_kafka.topic("decisions"))
    assert "decisions was deleted" in crb("topics", "create", *on_kafka.options).stderr
    assert "decisions was deleted" in crb("status", *on_kafka.options).stdout


def test_a_program_whose_events_were_deleted_too_starts_afresh(rig, kafka_broker, tmp_path):
    rig.decide(1)
    delete_topic(kafka_broker, f"{rig.program.name}.contexts")
    create_again(rig, kafka_broker, "decisions")
    rig.announce(1)
    start_decider(rig, tmp_path)
    assert decided(rig) == ["e1"]


@pytest.mark.parametrize("kind", ["observations", "decisions"])
def test_start_once_with_accept_loss_on_an_emptied_topic_then_without_it(
    rig, kafka_broker, tmp_path, kind
):
    rig.observe("abc", "fresh", at=0)
    rig.decide(1)
    with admin_client(kafka_broker) as admin:
        admin.delete_records({TopicPartition(f"{rig.program.name}.{kind}", 0): -1})
    with pytest.raises(OffsetsLost, match="were deleted before they were read"):
        start_decider(rig, tmp_path)
    start_decider(rig, tmp_path, accept_loss=True)
    start_decider(rig, tmp_path)
    rig.decide(2)
    assert decided(rig) == (["e2"] if kind == "decisions" else ["e1", "e2"])


def test_add_partitions_and_send_an_opt_out_to_a_new_one_just_before_an_event(
    rig, kafka_broker, monkeypatch
):
    monkeypatch.setattr(partitions, "_REFRESH_SECONDS", 3600)  # "Just before", on any machine.
    topic = f"{rig.program.name}.enrollments"
    rig.decide(1)
    with admin_client(kafka_broker) as admin:
        admin.create_partitions({topic: 2})
        wait_until(lambda: len(admin.describe_topics([topic])[0]["partitions"]) == 2, "it is there")
    with KafkaProducer(bootstrap_servers=kafka_broker) as producer:
        leave = {"user_id": "b", "action": "leave", "observed_at": day(1.9)}
        producer.send(topic, json.dumps(leave).encode(), partition=1).get(30)
    assert rig.decide(2).selected == ["a", "c"]


@pytest.mark.parametrize("ahead_s", [600, -3600])
def test_announce_from_a_machine_whose_clock_is_wrong_lose_decisions_and_accept_loss(
    rig, kafka_broker, tmp_path, ahead_s
):
    def announce(number):
        with KafkaProducer(bootstrap_servers=kafka_broker) as producer:
            value, stamp_ms = (
                json.dumps(rig.context(number)).encode(),
                1000 * (time.time() + ahead_s),
            )
            producer.send(f"{rig.program.name}.contexts", value, timestamp_ms=int(stamp_ms)).get(30)

    began_s = time.time()
    announce(1)
    start_decider(rig, tmp_path / "state")
    assert 0 < rig.workers.decider.latency_s <= time.time() - began_s

    shutil.rmtree(tmp_path / "state")
    create_again(rig, kafka_broker, "decisions")
    start_decider(rig, tmp_path / "state", accept_loss=True)
    announce(2)
    rig.workers.decide()
    assert decided(rig) == ["e2"]
