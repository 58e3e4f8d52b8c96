"""`crb forecast` reads only a part of the log, and must answer as if it had read all of it."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from crb.consumers.decider.worker import Decider
from crb.consumers.queries.load_updates import LoadUpdates
from crb.consumers.queries.offer import read_offer
from crb.consumers.runtime.intake import Intake
from crb.consumers.runtime.log_session import LogSession
from crb.pipeline.engine.engine import CoreEngine
from crb.pipeline.engine.offer import make_offer
from crb.pipeline.records.compressed_facts import CompressedFacts
from crb.pipeline.records.event import Event
from crb.pipeline.transport.connect import open_log
from crb.pipeline.transport.feed import read_topic
from crb.pipeline.transport.log import CopiedRecord
from crb.pipeline.transport.topics import KINDS, topic_name, topic_specs
from crb.schemas.fields import to_micros
from crb.schemas.inputs import Context, EnrollmentBatch
from crb.schemas.outputs import Decision
from tests.support.rig import DAY_ZERO, Rig, day, outcome

USERS = [f"u{number:02}" for number in range(40)]
DAYS = [2, 3, 30, 60, 61, 90, 100, 101, 102]
PROGRAMS = {
    "fatigue": {"states": {"fatigue_half_life_days": 8}},
    "rolling limit": {"rules": {"max_signals": 2, "period_days": 45}, "lateness_days": 20},
    "rest alone": {"rules": {"min_rest_hours": 60}},
}


def load_update(user_ids, loads_kw, days):
    """Return an update as `crb measure` makes it."""
    at = DAY_ZERO + timedelta(days=days)
    return EnrollmentBatch.model_construct(
        user_id=user_ids, action="update", observed_at=at, features={"load_kw": loads_kw}
    )


def play(rig, seed):
    """Decide events whose outcomes stray from the decisions, with revisions and opt-outs."""
    rng = np.random.default_rng(seed)
    rig.enroll(USERS, features={"load_kw": rng.uniform(1, 3, len(USERS)).tolist()})
    rig.enroll(USERS[:2], at=1, action="unavailable", start=day(103), end=day(200))
    rig.announce(104, announced_at=day(1))  # It is decided first, and takes place last.
    for number in DAYS:
        if not rig.program.states.derived:
            seen = rng.choice(USERS, 15, replace=False).tolist()
            rig.observe(seen, rng.integers(2, size=15).tolist(), at=number - 0.1)
        decision = rig.decide(number)
        if number == 90:
            decision = rig.decide(number, revision=1, budget=4)
        if number == 101:
            rig.decide(number, revision=1, cancelled=True)
            continue
        signalled = np.isin(USERS, decision.selected) ^ (rng.random(len(USERS)) < 0.1)
        kwh = rng.normal(3.0 * signalled, 1.0)
        rig.send("outcomes", outcome(number, USERS, signalled.tolist(), kwh.tolist(), after=0.9))
    rig.send("outcomes", outcome(100, USERS[5], True, -1.0, after=2.95))
    # The load of this user is implausible, which the forecast's notes must tell.
    rig.send("enrollments", load_update([USERS[7]], [5000.0], 102.5).encode())
    rig.send("decisions", b"not a decision")
    rig.workers.learn()


def as_live(rig, path):
    """Return a copy of the log in which every event is live, and records came when they say."""
    log, name = open_log(str(path)), rig.program.name
    log.create(topic_specs(name))
    for kind in KINDS:
        topic, at_ms = topic_name(name, kind), 0
        for record in read_topic(rig.log, topic):
            value = record.value.replace(b'"simulated"', b'"live"')
            if kind in ("outcomes", "observations"):
                stated = value.split(b'"observed_at": "')[1].split(b'"')[0].decode()
                at_ms = max(at_ms, to_micros(datetime.fromisoformat(stated)) // 1000)
            log.writer().publish([CopiedRecord(topic, record.key, value, 0, at_ms)])
    return log


def offer_of_a_decider(log, program, context, now):
    decider = Decider(program, LogSession(log, program.name, "reader"))
    decider.catch_up()
    engine = decider.engine
    announced = engine.preview(context, to_micros(now))
    return make_offer(engine, announced, decider.models.fetch(engine.roster, announced.event))


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["simulated", "live"])
@pytest.mark.parametrize("settings", PROGRAMS)
def test_the_offer_is_that_of_a_decider_who_has_read_everything(
    tmp_path, monkeypatch, settings, mode
):
    rig = Rig(str(tmp_path / "log.db"), budget=10, **PROGRAMS[settings])
    play(rig, seed=len(settings))
    log = as_live(rig, tmp_path / "live.db") if mode == "live" else rig.log
    record, read_whole = CoreEngine.record, set()

    def note_users(engine, decision, users=None):
        read_whole.update([decision.event_id] * isinstance(decision, Decision))
        return record(engine, decision, users)

    monkeypatch.setattr(CoreEngine, "record", note_users)
    for days in (103.5, 104.6, 125, 400):
        start = (DAY_ZERO + timedelta(days=days)).astimezone(UTC)
        details = {"start": start, "end": start + timedelta(hours=3), "context": "hot"}
        now = start - timedelta(hours=2)
        asked = {"mode": mode, "announced_at": now if mode == "live" else start}
        context = Context(event_id="a forecast", **details, **asked)
        expected = offer_of_a_decider(log, rig.program, context, now)
        read_whole.clear()
        offer = read_offer(log, rig.program, details, now)
        assert not read_whole & {"e2", "e3", "e30"}
        assert (offer.event, offer.eligible) == (expected.event, expected.eligible)
        assert USERS[7] in str(expected.notes)
        assert (offer.model, offer.notes) == (expected.model, expected.notes)
        np.testing.assert_equal(vars(offer.supply), vars(expected.supply))


@pytest.mark.parametrize("mode", ["simulated", "live"])
@pytest.mark.parametrize("seed", range(8))
def test_skipping_replaced_updates_leaves_each_user_the_same_load(tmp_path, seed, mode):
    rng, rig = np.random.default_rng(seed), Rig(str(tmp_path / "log.db"))
    rig.enroll(USERS, features={"load_kw": 9.0})
    topic, records = f"{rig.program.name}.enrollments", []
    for number in range(60):  # Their dates are out of order, repeat, and may be after the event.
        user_ids = rng.choice(USERS[seed % 2 :], 8).tolist()
        loads_kw = rng.choice([1.0, 2.0, 3.0, 4.0, 5.0, None], 8).tolist()
        if rng.random() < 0.3:
            loads_kw[-1:] = [[1e30], [], ["high"]][rng.integers(3)]
        value = load_update(user_ids, loads_kw, int(rng.integers(1, 30))).encode()
        arrival_ms = to_micros(DAY_ZERO + timedelta(days=number // 2)) // 1000
        records.append(
            CopiedRecord(topic, None, value[: -3 if number == 40 else None], 0, arrival_ms)
        )
    rig.log.writer().publish(records)
    at_us = to_micros(DAY_ZERO + timedelta(days=25))
    event = Event("e", at_us, at_us, at_us + 1, 0, mode=mode)

    def loads_after_reading(skips):
        engine, session = CoreEngine(rig.program), LogSession(rig.log, rig.program.name, "reader")
        updates = LoadUpdates(session, event)
        Intake(engine, session).read_users(
            "enrollments", lambda record: not (skips and updates.set_aside(record))
        )
        updates.give_latest(engine, USERS)
        features = engine.users.features
        known = features.at(at_us, event.live, engine.roster.find(USERS)).numbers["load_kw"]
        return known, CompressedFacts.restore(dict(features.save()["named"])["load_kw"]).size

    (expected, all_facts), (found, facts) = map(loads_after_reading, (False, True))
    np.testing.assert_array_equal(found, expected)
    assert facts < all_facts / 2
