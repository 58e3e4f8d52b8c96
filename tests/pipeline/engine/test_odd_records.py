"""Valid but odd records, at any times and in any order, against a plain account of them."""

from collections import defaultdict
from contextlib import suppress

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, rule

import crb
from tests.support.rig import Rig, day, outcome, program_with

USERS = list("abcde")
MAX_SIGNALS, PERIOD_DAYS = 2, 5
users = st.sampled_from(USERS)
# Days from the present.
offsets = st.sampled_from([0, 0, 0, -0.3, 0.3, -3, 3, 40, -9000, 20_000])


class OddRecords(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        rules = {"max_signals": MAX_SIGNALS, "period_days": float(PERIOD_DAYS), "fill_budget": True}
        self.engine = crb.Engine(program_with(budget=3, states={}, rules=rules).model_dump())
        self.engine.send(
            "enrollments", {"user_id": USERS, "action": "join", "observed_at": day(-9500)}
        )
        self.today, self.events, self.signalled = 0, {}, {}
        self.actions = defaultdict(list)

    @rule(
        user=users,
        action=st.sampled_from(["join", "leave"]),
        seen=offsets,
        start=st.none() | offsets,
    )
    def enroll(self, user, action, seen, start):
        seen, start = self.today + seen, None if start is None else self.today + start
        times = {"observed_at": day(seen), "start": None if start is None else day(start)}
        self.engine.send("enrollments", {"user_id": user, "action": action} | times)
        self.actions[user].append((seen, seen if start is None else start, action))

    @rule(data=st.data(), user=users, after=offsets, kwh=st.sampled_from([None, 0.0, 1.0, -1e9]))
    def report(self, data, user, after, kwh):
        name = data.draw(st.sampled_from(list(self.events) or ["never"]))
        # It never denies a signal, which would rightly free the user.
        with suppress(crb.InputError):
            self.engine.send("outcomes", outcome(self.today, user, True, kwh, after, event_id=name))

    @rule(offset=offsets)
    def odd_event(self, offset):
        self.decide(f"odd-{len(self.events)}", self.today + offset, 0)

    @rule(data=st.data(), moved=offsets, cancelled=st.booleans(), skip=st.integers(1, 2))
    def revise(self, data, moved, cancelled, skip):
        if self.events:
            name = data.draw(st.sampled_from(list(self.events)))
            announced, start, revision = self.events[name]
            if announced <= start + moved < 60_000:
                self.decide(name, announced, revision + skip, start + moved, cancelled=cancelled)

    @rule()
    def two_ordinary_events(self):
        self.today += 2
        first, second = (self.decide(f"day-{at}", at, 0) for at in (self.today - 1, self.today))
        if first.enrolled:
            assert second.model not in (None, first.model)

    def decide(self, name, announced, revision, start=None, **fields):
        start = announced if start is None else start
        times = {"announced_at": day(announced), "start": day(start + 0.5), "end": day(start + 0.6)}
        context = Rig.context(0, event_id=name, revision=revision, **times, **fields)
        decision = self.engine.decide(context)
        self.events[name] = announced, start, revision
        if not (decision.missed and revision):
            before = self.signalled.get(name, (0, set()))[1]
            self.signalled[name] = start, set(decision.selected)
            if revision and not decision.cancelled:
                assert before - {*decision.released} | {*decision.added} == {*decision.selected}
        for user in decision.selected:
            starts = sorted(at for at, who in self.signalled.values() if user in who)
            runs = zip(starts, starts[MAX_SIGNALS:], strict=False)
            assert all(last - first >= PERIOD_DAYS - 1e-6 for first, last in runs)
            said = self.actions[user]
            known = [
                (at, what) for at, since, what in said if at <= announced and since <= start + 0.5
            ]
            assert not known or (max(known)[0], "join") in known
        return decision


TestOddRecords = OddRecords.TestCase
TestOddRecords.settings = settings(settings.default, max_examples=25, stateful_step_count=16)
