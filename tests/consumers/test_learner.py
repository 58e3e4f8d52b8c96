import random
import threading
import time

import numpy as np
import pytest

from crb.consumers.runtime.intake import Intake
from crb.consumers.runtime.log_session import LogSession
from crb.pipeline.engine.engine import CoreEngine
from crb.pipeline.engine.epoch import Epoch
from crb.pipeline.records.roster import Roster
from crb.pipeline.transport.feed import read_topic
from crb.pipeline.transport.wire.models import MANIFEST_KEY, decode_model
from crb.schemas.message import parse
from crb.schemas.outputs import ModelManifest
from tests.support.rig import by_user, day, outcome


def evidence(rig):
    rig.workers.learn()
    return rig.workers.learner.engine.epoch().evidence.take()


def manifests(rig):
    records = read_topic(rig.log, f"{rig.program.name}.models")
    return [parse(ModelManifest, record.value) for record in records if record.key == MANIFEST_KEY]


def step_until(learner, condition):
    for _ in range(6000):
        learner.step()
        if condition():
            return
        time.sleep(0.01)
    pytest.fail("the learner never got there")


def test_duplicated_and_reordered_outcomes_give_the_same_model(rig, broker, tmp_path):
    draw = random.Random(5)
    users = list("abcdef")
    outcomes = [
        outcome(number, user, draw.random() < 0.5, draw.gauss(1, 1), after)
        for number in (1, 2, 3)
        for user in users
        for after in draw.sample([1, 1, 2, 3], 2)
    ]
    shuffled = draw.sample(outcomes * 2, 2 * len(outcomes))
    tidy, messy = rig(), rig(broker)
    messy.send("outcomes", *shuffled[:20])  # Before their decisions, even.
    messy.workers.learn()
    for each, order in ((tidy, users), (messy, users[::-1])):
        each.enroll(order, cohort=[f"group-{ord(user) % 2}" for user in order])
        for number in (1, 2, 3):
            each.observe(users, [(ord(user) + number) % 2 for user in users], at=number)
            each.announce(number)
        each.workers.decide()
    tidy.send("outcomes", *outcomes)
    tidy.workers.learn()
    for part in (shuffled[20:45], shuffled[45:]):
        messy.save(tmp_path)
        messy.restart(tmp_path)
        messy.send("outcomes", *part)
        messy.workers.learn()
    assert manifests(messy)[-1].sha256 == manifests(tidy)[-1].sha256
    assert manifests(messy)[-1].multipliers == manifests(tidy)[-1].multipliers
    assert messy.letters() == []


def test_a_corrected_outcome_replaces_the_earlier_one(rig, broker):
    rig = rig(broker)
    rig.enroll("ab")
    rig.decide(1)
    rig.send("outcomes", outcome(1, "a", True, 9.0), outcome(1, "b", False, -2.0, after=5))
    rig.workers.learn()
    rig.send("outcomes", outcome(1, "a", False, 0.5, after=5), outcome(1, "b", True, 9.0))
    seen = evidence(rig)
    assert (seen.signalled.tolist(), seen.reduction_kwh.tolist()) == ([[False] * 2], [[0.5, -2]])


def test_a_missing_outcome_is_unknown_and_not_zero(rig, broker):
    rig = rig(broker, budget=3)
    rig.enroll("abc")
    rig.decide(1)
    rig.send("outcomes", outcome(1, "a", True, 2.0), outcome(1, "b", True, None))
    np.testing.assert_array_equal(evidence(rig).reduction_kwh, [[2, np.nan, np.nan]])
    (result,) = rig.workers.learner.report.events
    assert (result.signals, result.outcomes_share, result.measured_kwh) == (3, 1 / 3, 2)


def test_a_late_outcome_is_dead_lettered(rig, broker):
    rig = rig(broker, lateness_days=7.0)
    rig.enroll("ab")
    rig.decide(1)
    rig.send("outcomes", outcome(1, "a", True, 1.0, 7.75), outcome(1, "b", True, 1.0, 7.76))
    np.testing.assert_array_equal(evidence(rig).reduction_kwh, [[1, np.nan]])
    assert [refused.letter.reason for refused in rig.letters()] == ["late"]


def test_a_known_baseline_bias_is_subtracted(rig):
    rig = rig()
    rig.enroll("ab")
    rig.decide(1)
    rig.send("outcomes", outcome(1, ["a", "b"], True, 2.0, baseline_bias_kwh=[0.5, None]))
    assert evidence(rig).reduction_kwh.tolist() == [[1.5, 2]]


def test_no_state_is_learned_across_a_missing_observation(rig):
    rig = rig()
    rig.enroll("ab")
    for number, observed in ((1, "ab"), (2, "a"), (3, "ab")):
        rig.observe(observed, "tired", at=number)
        rig.decide(number)
    assert evidence(rig).states.tolist() == [[1, 1], [1, -1], [1, 1]]


def test_outcomes_for_an_event_that_never_comes_are_dead_lettered(rig):
    rig = rig(lateness_days=7.0)
    rig.enroll("ab")
    rig.send("outcomes", outcome(1, "a", True, 1.0, event_id="typo"))
    rig.decide(1)
    rig.workers.learn()
    assert (rig.letters(), len(rig.workers.learner.engine.pending.observed_us)) == ([], 1)
    rig.decide(10)
    rig.decide(11)
    rig.workers.learn()
    assert [refused.letter.reason for refused in rig.letters()] == ["unknown_event"]


def test_a_model_comes_for_each_whole_epoch_and_memory_is_bounded(rig):
    rig = rig(epoch_events=3, learning={"memory_events": 4})
    rig.enroll("ab")
    for number in range(1, 12):
        rig.decide(number)
        rig.workers.learn()
    assert [manifest.epoch for manifest in manifests(rig)] == [1, 2, 3]
    assert manifests(rig)[-1].as_of.isoformat() == day(9)
    assert len(evidence(rig).contexts) == 4
    assert len(rig.workers.learner.engine.history.entries) == 6


@pytest.mark.slow
def test_the_decider_follows_what_was_learned(rig):
    rig = rig(budget=4, exploration={"start": 0.6, "end": 0.0, "half_life_events": 4.0})
    users = [f"u{number:02}" for number in range(16)]
    rig.enroll(users, cohort=["large"] * 4 + ["small"] * 12)
    noise = random.Random(1)
    for number in range(1, 25):
        rig.observe(users, "fresh", at=number)
        signalled = np.isin(users, rig.decide(number).selected).tolist()
        kwh = [on * (5 if u < 4 else 1) + noise.gauss(0, 0.1) for u, on in enumerate(signalled)]
        rig.send("outcomes", outcome(number, users, signalled, kwh, after=0.9))
        rig.workers.learn()
    rig.enroll(["new-large", "new-small"], at=24.9, cohort=["large", "small"])
    rig.observe([*users, "new-large", "new-small"], "fresh", at=25)
    expected = by_user(rig.decide(25, budget=5), "expected_kwh")
    assert rig.decisions()[-1].selected == ["new-large", *users[:4]]
    # A cohort of four is drawn a little towards the rest.
    assert [expected["new-large"], expected["new-small"]] == pytest.approx([5, 1], abs=0.75)


def test_a_failed_solve_leaves_the_last_model_in_use(rig, monkeypatch):
    rig = rig()
    rig.enroll("ab")
    rig.decide(1)
    rig.workers.learn()
    rig.decide(2)
    with monkeypatch.context() as patch:
        patch.setattr("crb.pipeline.learning.learn.learn", lambda *_: 1 / 0)
        rig.workers.learn()
    assert rig.workers.learner.failed_solves == 1
    assert rig.decide(3).model == manifests(rig)[0].model
    rig.workers.learn()
    assert [manifest.epoch for manifest in manifests(rig)] == [1, 3]


def test_a_long_solve_stalls_neither_intake_nor_deciding(rig, monkeypatch):
    began, may_end, solve = threading.Event(), threading.Event(), Epoch.solve

    def slow(*arguments):
        began.set()
        may_end.wait(60)
        return solve(*arguments)

    monkeypatch.setattr(Epoch, "solve", slow)
    rig = rig()
    learner = rig.workers.learner
    rig.enroll("ab")
    rig.decide(1)
    step_until(learner, began.is_set)
    assert len(rig.decide(2).selected) == 2
    learner.step()
    assert (list(learner.engine.history.entries), learner.manifest) == (["e1", "e2"], None)
    may_end.set()
    step_until(learner, lambda: learner.manifest and learner.manifest.epoch == 2)
    assert [manifest.epoch for manifest in manifests(rig)] == [1, 2]


def test_a_solve_is_dropped_for_many_new_outcomes_but_not_for_ever(rig, monkeypatch):
    began, may_end, solve = threading.Semaphore(0), threading.Semaphore(0), Epoch.solve

    def slow(*arguments):
        began.release()
        may_end.acquire(timeout=60)
        return solve(*arguments)

    monkeypatch.setattr(Epoch, "solve", slow)
    rig = rig()
    learner = rig.workers.learner
    rig.enroll("ab")
    rig.decide(1)
    for attempt in range(3):
        step_until(learner, lambda: began.acquire(blocking=False))
        assert learner.manifest is None
        rig.send("outcomes", outcome(1, ["a", "b"], True, 1.0, after=1 + attempt))
        learner.step()
        may_end.release()
    step_until(learner, lambda: learner.manifest)
    assert learner.manifest.as_of.isoformat() == day(3)
    assert learner.failed_solves == 0
    may_end.release()


def test_a_restarted_learner_does_not_publish_its_model_again(rig, tmp_path):
    rig = rig()
    rig.enroll("ab")
    rig.decide(1)
    rig.workers.learn()
    rig.restart(tmp_path)
    rig.workers.learn()
    assert len(manifests(rig)) == 1


@pytest.mark.slow
def test_a_large_fleet_is_scanned_and_gives_the_model_that_parsing_gives(rig, monkeypatch):
    rig, user_ids = rig(), [f"user-{number}" for number in range(2000)]
    rig.enroll(user_ids)
    rig.workers.learn()
    for event in (1, 2):
        signalled = np.isin(user_ids, rig.decide(event).selected)
        kwh = np.random.default_rng(event).normal(signalled).tolist()
        rig.send("outcomes", outcome(event, user_ids, signalled.tolist(), kwh))
        with monkeypatch.context() as patched:  # The learner must not need the full parser.
            patched.setattr("crb.consumers.runtime.intake.DecidedUsers.of", None)
            patched.setattr("crb.pipeline.transport.wire.inputs._parse_either", None)
            rig.workers.learn()
    assert manifests(rig)[-1].users == 2000
    parsing = CoreEngine(rig.program, decides=False)
    intake = Intake(parsing, LogSession(rig.log, rig.program.name, "learner"))
    intake.connect()
    intake.read_decisions()
    intake.read_outcomes()
    assert parsing.epoch().version(rig.program) == manifests(rig)[-1].model


@pytest.mark.parametrize("piece_bytes", [0, 3, 9, 1000])
def test_a_models_names_are_read_back_wherever_they_are_cut(rig, monkeypatch, piece_bytes):
    monkeypatch.setattr("crb.pipeline.transport.wire.models._NAMES_BYTES_AT_ONCE", piece_bytes)
    user_ids, rig = ["!a", "!bb", "!c]", ",", 'd",', "e"], rig()
    joined = {"action": "join", "observed_at": "2020-01-01T00:00:00Z", "cohort": list("xyzxyz")}
    rig.send("enrollments", {"user_id": user_ids, **joined})
    rig.decide(1)
    rig.send("outcomes", outcome(1, user_ids, [True] * 6, [1.0] * 6))
    rig.workers.learn()
    (manifest,) = manifests(rig)
    chunks = list(read_topic(rig.log, f"{rig.program.name}.models"))[: manifest.chunks]
    read = decode_model(manifest, chunks, roster := Roster(["zz", user_ids[1]]))
    assert (read.user_ids, read.cohort_labels) == (user_ids, list("xyz"))
    assert read.user_ids[1] is roster.names[1]


def test_a_model_in_many_chunks_is_read_back_exactly(rig, monkeypatch):
    monkeypatch.setattr("crb.pipeline.transport.wire.models.BINARY_BYTES", 25)
    rig = rig()
    rig.enroll(["a", "bb", "é"])
    rig.decide(1)
    rig.send("outcomes", outcome(1, ["a", "bb", "é"], [True, True, False], [1.0, 3.0, 0.0]))
    rig.workers.learn()
    (manifest,) = manifests(rig)
    chunks = list(read_topic(rig.log, f"{rig.program.name}.models"))[: manifest.chunks]
    solved = rig.workers.learner.engine.epoch().solve(rig.program, None, None)
    read = decode_model(manifest, chunks)
    assert read.user_ids == ["a", "bb", "é"]
    np.testing.assert_equal(vars(read.model), vars(solved.model))
    with pytest.raises(ValueError, match="checksum"):
        decode_model(manifest, chunks[::-1])
