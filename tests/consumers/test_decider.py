from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from tests.support.rig import by_user, day, outcome


def from_now(hours):
    return (datetime.now(UTC) + timedelta(hours=hours)).isoformat()


def test_a_context_delivered_twice_is_decided_once(rig, broker):
    rig = rig(broker)
    rig.enroll("abcd")
    rig.announce(1)
    rig.decide(1)
    rig.decide(1, announced_at=day(1.1))
    assert [decision.event_id for decision in rig.decisions()] == ["e1"]
    assert rig.letters() == []


def test_an_event_id_used_for_another_event_is_refused(rig):
    rig = rig()
    rig.enroll("abcd")
    rig.decide(1)
    assert rig.decide(2, event_id="e1").start.isoformat() == day(1.5)
    assert [refused.letter.reason for refused in rig.letters()] == ["conflict"]


def test_with_no_model_users_are_equal_and_the_decision_says_so(rig):
    rig = rig()
    rig.enroll("abcd")
    decision = rig.decide(1)
    assert (decision.model, decision.expected_kwh, len(decision.selected)) == (None, None, 2)
    assert decision.users.probability == pytest.approx([0.5] * 4)
    assert any("no model" in note for note in decision.notes)


@pytest.mark.parametrize(
    ("program", "event", "signals"),
    [(3, None, 3), (0.25, None, 2), (3, 0.5, 5), (3, 0, 0), (99, None, 10)],
)
def test_the_budget_is_a_count_or_a_share_and_the_event_may_set_it(rig, program, event, signals):
    rig = rig(budget={"mild": 1, "hot": program})
    rig.enroll("abcdefghij")
    assert len(rig.decide(1, budget=event).selected) == signals


def test_features_fall_into_the_programs_bins(rig):
    rig = rig(contexts={"bins": {"temperature_c": [30.0], "price": [0.2]}})
    rig.enroll("ab")
    decision = rig.decide(1, context=None, features={"temperature_c": 30, "price": 0.1})
    assert decision.context == "temperature_c>=30 & price<0.2"


def test_a_live_event_whose_start_has_passed_selects_nobody(rig):
    rig = rig()
    rig.enroll("abcd")
    times = {"announced_at": from_now(-2), "end": from_now(3), "mode": "live"}
    missed = rig.decide(1, start=from_now(-1), **times)
    assert (missed.selected, missed.missed) == ([], True)
    assert "start had passed" in missed.notes[0]
    assert len(rig.decide(2, start=from_now(1), **times).selected) == 2


def test_with_nobody_enrolled_the_decision_says_why(rig):
    rig = rig()
    rig.observe("ab", "fresh", at=0.9)
    notes = " ".join(rig.decide(1).notes)
    assert "no user was enrolled" in notes
    assert "never enrolled: 2" in notes
    rig.workers.learn()
    assert rig.workers.learner.failed_solves == 0


def test_users_join_leave_and_opt_out(rig):
    rig = rig(budget=9, exploration={"start": 1.0, "end": 1.0})
    rig.enroll("abcd")
    rig.enroll("b", at=0.5, action="leave", start=day(2.25))
    rig.enroll("c", action="unavailable", start=day(1.7), end=day(9))
    rig.enroll("e", at=1.5)
    rig.enroll("c", at=2.5, action="unavailable", start=day(1.7), end=day(3))
    rig.enroll("b", at=2.9)
    assert [rig.decide(number).selected for number in (1, 2, 3)] == [
        list("abd"),
        list("ade"),
        list("abcde"),
    ]


def test_catching_up_gives_the_decisions_of_a_decider_that_kept_up(rig):
    """States, outcomes, corrections, members and models all change between the events."""
    settings = {"name": "same", "rules": {"max_signals": 2, "period_days": 30.0}, "budget": 3}
    prompt, behind = rig(**settings), rig(**settings)
    users = [f"u{number}" for number in range(12)]
    for number in range(1, 6):
        for each in (prompt, behind):
            each.enroll(users[: 7 + number], at=number - 0.2)
            each.observe(users, [(number * u) % 2 for u in range(12)], at=number - 0.1)
            each.announce(number)
        prompt.workers.decide()
        decision = prompt.decisions()[-1]
        really = {*decision.selected, "u0"}
        outcomes = [
            outcome(number, user, user in really, float(int(user[1:]) * (user in really)), 0.8)
            for user in decision.users.user_id
        ]
        for each in (prompt, behind):
            each.send("outcomes", *outcomes, outcome(number, "u0", False, 0.0, after=20))
    behind.workers.decide()

    def facts(rig):
        return [decision.model_dump(exclude={"decided_at"}) for decision in rig.decisions()]

    assert facts(behind) == facts(prompt)
    assert by_user(behind.decisions()[-1], "status")["u0"] == "at_limit"


def test_a_model_that_learned_from_later_outcomes_is_not_used(rig):
    rig = rig()
    rig.enroll("abcd")
    rig.decide(1)
    versions = []
    for user, after in (("a", 0.9), ("b", 3)):
        rig.send("outcomes", outcome(1, user, True, 1.0, after))
        rig.workers.learn()
        rig.workers.decide()
        versions.append(rig.workers.learner.manifest.model)
    assert versions[0] != versions[1]
    assert rig.decide(1.5).model is None
    earlier, later = rig.decide(2), rig.decide(5)
    assert [earlier.model, later.model] == versions
    assert "newest model was not used" in earlier.notes[-1]
    assert "newest model" not in " ".join(later.notes)


def test_a_damaged_model_gives_way_to_the_last_good_one(rig):
    rig = rig()
    rig.enroll("abcd")
    rig.decide(1)
    rig.workers.learn()
    good = rig.workers.learner.manifest
    forged = good.model_copy(update={"model": "forged"})
    rig.publisher.records("models", [(b"chunk-0", b"{}"), (b"manifest", forged.encode())])
    assert rig.decide(2).model == good.model
    assert "forged" in rig.letters()[0].letter.detail


def test_a_state_from_before_the_previous_event_is_used_but_marked_stale(rig):
    rig = rig(lateness_days=10.0)
    rig.enroll("abc")
    rig.observe("ab", "tired", at=0.9)
    rig.decide(1)
    rig.observe("a", "fresh", at=1.9)
    second = rig.decide(2)
    assert (second.users.state, second.users.stale) == ([0, 1, None], [False, True, False])
    assert rig.decide(20).users.state == [None] * 3


def test_limits_follow_who_really_was_signalled(rig):
    rig = rig(budget=1, rules={"min_rest_hours": 48.0})
    rig.enroll("ab")
    (chosen,) = rig.decide(1).selected
    (other,) = {"a", "b"} - {chosen}
    rig.send("outcomes", outcome(1, chosen, False, 0.0), outcome(1, other, True, 1.0))
    second = rig.decide(2)
    assert (second.selected, by_user(second, "status")[other]) == ([chosen], "resting")


def test_random_slots_keep_the_limits_over_a_season(rig):
    rules = {"max_signals": 3, "period_days": 10.0, "min_rest_hours": 24.0, "control_share": 0.2}
    rig = rig(budget=6, rules=rules, exploration={"start": 1.0, "end": 1.0}, states={})
    rig.enroll("abcdefghij")
    days = {user: [] for user in "abcdefghij"}
    for number in range(1, 40):
        for user in rig.decide(number).selected:
            days[user].append(number)
    for signals in days.values():
        assert len(signals) >= 8
        assert min(np.diff(signals)) >= 2
        assert min(np.subtract(signals[3:], signals[:-3])) >= 10


def test_an_event_older_than_the_signal_history_selects_nobody(rig):
    rig = rig(rules={"min_rest_hours": 48.0})
    rig.enroll("ab")
    rig.decide(1)
    rig.decide(50)
    rig.decide(51)
    late = rig.decide(2)
    assert late.selected == []
    assert "too far in the past" in late.notes[0]


def test_derived_states_follow_signals_and_responses(rig):
    rig = rig(states={}, budget=0)
    rig.enroll("abc")
    rig.decide(1)
    rig.send("outcomes", outcome(1, "a", True, 2.0), outcome(1, "b", True, -0.1))
    decision = rig.decide(3)
    states = [decision.states[state] for state in decision.users.state]
    assert states == ["fatigue-1", "fatigue-1-missed", "fatigue-0"]


def test_the_order_of_enrolling_does_not_change_the_decision(rig):
    forwards, backwards = rig(), rig()
    forwards.enroll("abcdefgh")
    backwards.enroll("hgfedcba")
    assert forwards.decide(1).selected == backwards.decide(1).selected


def test_a_large_decision_comes_in_parts_and_is_read_back_whole(rig, broker):
    rig = rig(broker, budget=0.5, rules={"min_rest_hours": 48.0})
    users = [f'{number:05}"é' * 20 for number in range(3000)]
    rig.enroll(users)
    first, second = rig.decide(1), rig.decide(2)
    assert first.users.user_id == users
    assert sorted(first.selected + second.selected) == users
    assert rig.workers.decider.last.parts > 1


def test_a_decision_that_cannot_be_read_still_counts_as_one(rig):
    rig = rig()
    rig.enroll("ab")
    broken = rig.decide(1).model_dump(mode="json") | {"event_id": "e2", "users": "lost"}
    rig.send("decisions", broken)
    rig.announce(2)
    rig.decide(3)
    rig.workers.learn()
    assert [decision.event_id for decision in rig.decisions()] == ["e1", "e3"]
    assert [refused.letter.reason for refused in rig.letters()] == ["invalid"]


def test_telemetry_between_events_is_thinned_and_keeps_the_latest_state(rig, monkeypatch):
    monkeypatch.setattr("crb.pipeline.engine.users._STATES_AT_LEAST", 10)
    rig = rig()
    rig.enroll("abc")
    for hour in range(60):
        rig.observe("abc", [hour % 2, 0, 1], at=hour / 24)
        rig.workers.decide()
    assert rig.workers.decider.engine.users.directory.states.size < 30
    assert rig.decide(3).users.state == [1, 0, 1]
