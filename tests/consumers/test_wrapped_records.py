import codecs
import json
from datetime import UTC, datetime

import pytest

from crb.schemas.inputs import Context, Enrollment, Outcome
from crb.schemas.message import Refused, parse
from tests.support.rig import day, outcome


def in_envelope(payload, schema=None):
    return json.dumps({"schema": schema, "payload": payload}).encode()


WRAPPERS = {
    "registry prefix": lambda message: b"\0\0\0\1{" + json.dumps(message).encode(),
    "byte-order mark": lambda message: json.dumps(message).encode("utf-8-sig"),
    "envelope": lambda message: in_envelope(message, {"type": "struct", "fields": []}),
    "all three": lambda message: b"\0\0\0\0\7" + codecs.BOM_UTF8 + in_envelope(message),
}


@pytest.mark.parametrize("wrap", WRAPPERS.values(), ids=WRAPPERS)
def test_send_json_with_a_registry_prefix_a_byte_order_mark_or_a_connect_envelope(
    rig, kafka_broker, wrap
):
    made = rig(kafka_broker)
    made.send("enrollments", wrap({"user_id": [*"abc"], "action": "join", "observed_at": day(0)}))
    made.send("enrollments", wrap({"user_id": "b", "action": "leave", "observed_at": day(0.5)}))
    made.send("enrollments", bad := wrap({"user_id": "d", "action": "join"}))
    made.send("contexts", wrap(made.context(1)))
    made.workers.decide()
    assert made.decisions()[-1].selected == ["a", "c"]
    assert [(each.letter.reason, each.value) for each in made.letters()] == [("invalid", bad)]


def test_connects_timestamps_and_its_nulls_for_fields_that_were_left_out_are_read():
    stamp = {"type": "int64", "name": "org.apache.kafka.connect.data.Timestamp"}
    schema = {"type": "struct", "fields": [stamp | {"field": "announced_at"}]}
    payload = {"event_id": "e", "announced_at": 1_500, "start": day(1), "end": day(2), "mode": None}
    context = parse(Context, in_envelope(payload | {"features": None}, schema))
    assert context.announced_at == datetime(1970, 1, 1, 0, 0, 1, 500_000, UTC)
    assert (context.mode, context.features) == ("live", {})
    assert parse(Outcome, in_envelope(outcome(1, "a", True, None))).reduction_kwh is None


def test_a_messages_own_extra_fields_are_no_envelope():
    join = {"user_id": "a", "action": "join", "observed_at": day(0)}
    value = json.dumps({"schema": "v1", "payload": join | {"user_id": "b"}} | join).encode()
    assert parse(Enrollment, value).user_id == "a"


@pytest.mark.parametrize(
    ("value", "reason"),
    [
        (in_envelope(None), "empty"),
        (codecs.BOM_UTF8, "empty"),
        (b"\0\0\0\0\1\x06ana\x02", "malformed"),  # Avro.
        (b"\0", "malformed"),
        (b"\xff\xfe{", "malformed"),
        (b'{"schema": ' + b"[" * 100_000, "malformed"),
        (in_envelope("\ud800"), "malformed"),
        (in_envelope([1]), "invalid"),
        (in_envelope({"observed_at": 1}, {"fields": [1, None, {"items": 2}]}), "invalid"),
    ],
    ids=range(9),
)
def test_what_cannot_be_unwrapped_is_refused(value, reason):
    with pytest.raises(Refused) as refusal:
        parse(Enrollment, value)
    assert refusal.value.reason == reason
