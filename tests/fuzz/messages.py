"""The fuzzer's target for the message decoders: every topic's records, and a VTN's objects.

An input has a record on each line, after a letter that says what it is. The records go into one
engine, as they do in a worker. Refusing a record is right, and any other exception is a finding.
"""

import codecs
import hashlib
import json
import sqlite3
from base64 import b64decode
from collections import defaultdict
from contextlib import closing, suppress
from datetime import UTC, datetime
from pathlib import Path

from crb.consumers.dispatch.orders import Orders
from crb.consumers.dispatch.reductions import readings, reduction
from crb.pipeline.engine.engine import CoreEngine
from crb.pipeline.transport.log import Record
from crb.pipeline.transport.openadr.errors import VtnError
from crb.pipeline.transport.openadr.intervals import Span
from crb.pipeline.transport.openadr.objects import VtnEvent, VtnReport, read_object
from crb.pipeline.transport.wire.dead_letters import dead_letters_for, decode_dead_letters
from crb.pipeline.transport.wire.decisions import decode_decisions
from crb.pipeline.transport.wire.inputs import decode_rows
from crb.pipeline.transport.wire.models import decode_model
from crb.pipeline.transport.wire.workers import Heartbeat, Lineage, decode_heartbeats
from crb.producers.openadr.announcements import Announcements, UtilityContext
from crb.producers.openadr.convention import Convention
from crb.producers.openadr.following import what_to_follow
from crb.producers.openadr.requests import Timetable
from crb.producers.openadr.steps import last_moment_us
from crb.schemas.errors import InputError
from crb.schemas.fields import HOUR_US, to_micros
from crb.schemas.inputs import Context, Enrollment, Observation, Outcome
from crb.schemas.message import Refused, parse
from crb.schemas.outputs import DeadLetter, Decision, DecisionUsers, ModelChunk, ModelManifest
from crb.schemas.program import load_program
from crb.schemas.report import Report
from tests.fuzz.mutations import mutate_json, mutate_lines, stutter
from tests.support.openadr import interval, period, report, request, stored

SAMPLES = Path(__file__).parents[1] / "fixtures" / "0.2.0"
PROGRAM = load_program(SAMPLES / "observed.toml")
NOW = datetime(2025, 7, 1, 17, tzinfo=UTC)
SPAN = Span(to_micros(NOW), to_micros(NOW) + 2 * HOUR_US)
KINDS = {
    b"e": "enrollments",
    b"s": "observations",
    b"c": "contexts",
    b"d": "decisions",
    b"o": "outcomes",
    b"m": "models",
    b"l": "dead-letters",
    b"w": "workers",
    b"v": "a VTN's event",
    b"r": "a VTN's report",
}
_SCHEMAS = UtilityContext, Enrollment, Observation, Outcome, Decision, DecisionUsers, DeadLetter
_FIELDS = sorted({name for each in _SCHEMAS for name in each.model_fields})


def run(data):
    engine, topics = CoreEngine(PROGRAM), defaultdict(list)
    for offset, line in enumerate(data.split(b"\n")):
        kind, record = KINDS.get(line[:1]), Record(0, offset, SPAN[0] // 1000, None, line[1:])
        topics[kind].append(record)
        try:
            _take(engine, kind, record)
        except Refused as refusal:
            _dead_letter(record, refusal)
    for decision in decode_decisions(topics["decisions"]):
        decision.encode()
    with suppress(InputError):  # A decision of a newer version stops the dispatcher.
        Orders().read(topics["decisions"])
    Announcements(PROGRAM).read(topics["contexts"])
    for letter in decode_dead_letters(topics["dead-letters"]):
        letter.fields()
    list(decode_heartbeats(topics["workers"]))
    with suppress(Refused):
        _read_model(topics["models"])


def _take(engine, kind, record):
    match kind:
        case "enrollments" | "observations" | "outcomes":
            if kind == "enrollments":
                engine.users.bar_possible_opt_outs(record.value, SPAN.start_us)
            for rows in decode_rows(kind, [record], _dead_letter):
                for bad in engine.take(rows.batch, rows.received_us):
                    rows.refuse(bad, _dead_letter)
        case "contexts":
            engine.calendar.announce(parse(Context, record.value), SPAN.start_us)
        case "decisions":
            decision = parse(Decision, record.value)
            # Other contexts or states mean that the program has changed, which stops a worker.
            shape = tuple(decision.multipliers), tuple(decision.states)
            if shape == (PROGRAM.contexts.names, PROGRAM.states.names):
                engine.record(decision)
        case "models":
            parse(Report, record.value)
        case "workers":
            parse(Lineage, record.value)
        case "a VTN's event" | "a VTN's report":
            try:
                item = json.loads(record.value)
            except (ValueError, RecursionError):
                return
            with suppress(InputError, VtnError):
                (_read_vtn_event if kind.endswith("event") else _read_vtn_report)(item)


def _dead_letter(record, refusal):
    """Whatever is refused must come back whole from the dead letters."""
    letters = dead_letters_for("topic", record, refusal, NOW)
    (back,) = decode_dead_letters(record._replace(value=each.encode()) for _, each in letters)
    assert back.value == record.value


def _read_model(records):
    """The checksum is put right, or the fuzzer would never get past it."""
    *chunks, last = records or [Record(0, 0, 0, None, None)]
    manifest = parse(ModelManifest, last.value)
    with suppress(ValueError):
        data = b"".join(b64decode(parse(ModelChunk, x.value).data_base64) for x in chunks)
        manifest.sha256 = hashlib.sha256(data).hexdigest()
    decode_model(manifest, chunks)


def _read_vtn_event(item):
    event = read_object(VtnEvent, item)
    last_moment_us(event)
    timetable = Timetable.read(event, Convention("CONTROL_SETPOINT", -1, {"price": "PRICE"}), [])
    what_to_follow(timetable, [timetable], [], SPAN)


def _read_vtn_report(item):
    parsed = read_object(VtnReport, item)
    reduction([x for each in parsed.resources for x in readings(parsed, each, SPAN)[0]], SPAN)


def mutate(data, draw):
    if draw.random() < 0.1:
        return draw.choice([mutate_lines, stutter])(data, draw)
    lines = data.split(b"\n")
    at = draw.randrange(len(lines))
    with suppress(ValueError, RecursionError):
        lines[at] = lines[at][:1] + mutate_json(lines[at][1:], draw, _FIELDS)
    return b"\n".join(lines)


def seeds():
    def line(letter, message):
        return letter + json.dumps(message, default=datetime.isoformat).encode()

    sample = _sample_records("observed")
    first_event = [
        letter + next(each for each in sample[letter] if each.startswith(b'{"'))
        for letter in (b"e", b"s", b"c", b"d", b"o")
    ]
    yield b"\n".join(first_event)
    yield from first_event
    decided = json.loads(sample[b"d"][0])
    yield b"\n".join(line(b"d", decided | {"part": part, "parts": 2}) for part in range(2))
    live = decided | {"mode": "live"}
    yield b"\n".join([line(b"d", live), line(b"d", live | {"revision": 1, "cancelled": True})])
    for program in ("observed", "planned"):
        models = _sample_records(program)[b"m"]
        end = next(at for at, each in enumerate(models) if b'"sha256"' in each)
        yield b"\n".join(b"m" + each for each in models[: end + 1])
        yield from (b"m" + each for each in models[end + 1 : end + 2])
    user = {"user_id": "ana", "observed_at": NOW}
    join = user | {"action": "join", "zone": "north", "features": {"load_kw": 2, "kind": "flat"}}
    away = user | {"action": "unavailable", "start": NOW, "end": NOW}
    columns = {"user_id": ["ana", "ben"], "features": {"load_kw": [1, None], "kind": ["a", "b"]}}
    yield b"\n".join([line(b"e", join), line(b"e", away), line(b"s", user | {"state": 0})])
    yield line(b"e", join | columns)
    outcome = {"event_id": decided["event_id"], "signalled": True, "reduction_kwh": 1.5}
    known = {"user_id": decided["users"]["user_id"][0], "observed_at": decided["end"]}
    yield b"\n".join([*first_event[:4], line(b"o", outcome | known)])
    timestamp = {"field": "observed_at", "name": "org.apache.kafka.connect.data.Timestamp"}
    yield line(b"e", {"schema": {"fields": [timestamp]}, "payload": join | {"observed_at": 10**12}})
    yield from (line(b"e" + prefix, away) for prefix in (b"\0\0\0\0\7", codecs.BOM_UTF8))
    context = json.loads(sample[b"c"][0])
    likely = {name: context[name] for name in ("start", "end", "context")}
    yield line(b"c", context | {"target_kw": 5, "zones": ["north"], "outlook": [likely]})
    yield b"c" + (SAMPLES.with_name("openadr-0.2.0") / "context.json").read_bytes()
    refused = Record(0, 0, 0, b"key", b"value"), Refused("invalid", "why")
    yield from (b"l" + each.encode() for _, each in dead_letters_for("topic", *refused, NOW))
    yield b"w" + Heartbeat(role="decider", state="claim", process="p", read_to=1).encode()
    steps = [interval(period(NOW, "PT1H"), CONTROL_SETPOINT=[-1, -2], PRICE=3)]
    for event in (request(NOW, "P9999Y", -5), {"intervals": steps, "duration": "PT1H"}):
        yield line(b"v", stored(event, NOW, priority=1))
    used = interval(period(NOW, "PT2H"), USAGE=[1, 2], BASELINE=4, DATA_QUALITY="OK")
    descriptors = [{"payloadType": "DEMAND", "readingType": "MEAN", "units": "KW"}]
    body = report("x", used, interval(DEMAND=1), clientID="c", payloadDescriptors=descriptors)
    yield line(b"r", stored(body, NOW.replace(hour=23)))


def _sample_records(program):
    """Return the values of each of a stored sample's topics, by the topic's letter."""
    query = "SELECT value FROM records JOIN topics ON topic = id WHERE name = ? ORDER BY offset"
    with closing(sqlite3.connect(f"{(SAMPLES / 'log.db').as_uri()}?immutable=1", uri=True)) as log:
        return {
            letter: [value for (value,) in log.execute(query, [f"{program}.{kind}"])]
            for letter, kind in KINDS.items()
        }
