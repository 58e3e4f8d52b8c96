import json

import pytest

from crb.pipeline.transport.feed import read_topic
from crb.producers.resend import resend
from crb.schemas.errors import InputError
from tests.support.rig import day, outcome


def changed(message, **fields):
    return json.dumps(message | fields).encode()


STATE = {"user_id": "a", "state": "fresh", "observed_at": day(1.9)}
RESULT = outcome(1, "a", True, 1.0)
EVENT = {"event_id": "x", "announced_at": day(2), "start": day(3), "end": day(4), "context": "hot"}

BAD = {
    "malformed_json": ("contexts", b'{"event_id": ', "malformed", "EOF"),
    "bytes_that_are_not_text": ("outcomes", b"\xff\xfe\x00", "malformed", "JSON"),
    "tombstone": ("observations", None, "empty", "no value"),
    "unknown_user": ("outcomes", changed(RESULT, user_id="nobody"), "unknown_user", "nobody"),
    "nan": ("outcomes", changed(RESULT, reduction_kwh=float("nan")), "invalid", "reduction_kwh"),
    "newer_schema_version": ("observations", changed(STATE, version=2), "newer_version", "2"),
    "unknown_state": ("observations", changed(STATE, state="hot"), "unknown_state", "fresh, tired"),
    "unknown_context": ("contexts", changed(EVENT, context="icy"), "unknown_context", "icy"),
    "time_without_zone": ("contexts", changed(EVENT, end="2024-02-01T00:00"), "invalid", "end"),
    "long_id": ("observations", changed(STATE, user_id="x" * 257), "invalid", "256"),
    "deep_nesting": ("enrollments", b'{"x":' + b"[" * 400_000, "malformed", "recursion"),
    "too_large": ("observations", changed(STATE, x="y" * 1_000_000), "too_large", "1,000,000"),
    "late_state": ("observations", changed(STATE, observed_at=day(-70)), "late", "lateness_days"),
    "uneven_batch": (
        "outcomes",
        changed(RESULT, user_id=["a"], signalled=[]),
        "invalid",
        "0 values",
    ),
    "not_a_decision": ("decisions", b"[]", "invalid", "object"),
}


@pytest.mark.parametrize("case", BAD)
def test_a_bad_record_is_dead_lettered_and_the_workers_go_on(rig, broker, case):
    kind, value, reason, cause = BAD[case]
    rig = rig(broker)
    rig.enroll("ab")
    rig.decide(1)
    rig.publisher.records(kind, [(b"a", value)])  # Kafka takes no tombstone without a key.
    rig.send("observations", STATE | {"user_id": "b", "state": "tired", "unknown": {"user_id": []}})
    assert rig.decide(2).users.state == [None, 1]
    rig.workers.learn()
    (refused,) = rig.letters()
    assert (refused.letter.topic, refused.value) == (f"{rig.program.name}.{kind}", value)
    assert refused.letter.reason == reason
    assert cause in refused.letter.detail


def test_the_good_rows_of_a_batch_with_unknown_states_are_used(rig):
    rig = rig()
    rig.enroll("abc")
    rig.observe("abc", ["tired", "asleep", 0], at=1)
    assert rig.decide(1).users.state == [1, None, 0]
    assert rig.letters()[0].letter.detail.startswith("1 of 3 rows")


def test_a_rebuild_reports_nothing_twice_and_nothing_new(rig, tmp_path):
    rig = rig(lateness_days=5.0)
    rig.enroll("ab")
    rig.send("observations", STATE, b"junk")
    rig.decide(2)
    rig.decide(100)
    rig.restart(tmp_path)
    rig.decide(101)
    assert len(list(read_topic(rig.log, f"{rig.program.name}.dead-letters"))) == 1
    assert rig.workers.decider.session.refusals == {"malformed": 1}


def test_a_dead_letter_sent_again_is_used_once_its_cause_is_mended(rig, broker):
    rig = rig(broker, lateness_days=1.0)
    rig.enroll("a")
    rig.send("outcomes", outcome(1, "a", True, 4.0))
    for number in (5, 6, 7):
        rig.decide(number)
        rig.workers.learn()
    rig.decide(1)
    rig.workers.learn()
    assert rig.workers.learner.report.last_measured is None
    assert resend(rig.log, rig.program.name, rig.letters()) == 1
    rig.workers.learn()
    assert rig.workers.learner.report.last_measured.measured_kwh == 4


def test_a_decision_of_a_newer_version_stops_the_decider(rig):
    rig = rig()
    rig.send("decisions", {"version": 2, "event_id": "e1"})
    with pytest.raises(InputError, match="upgrade crb"):
        rig.decide(1)
