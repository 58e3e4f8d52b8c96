"""A season of inputs that is fixed in advance, so that the right evidence is known."""

from datetime import UTC, datetime, timedelta

import numpy as np

from crb.schemas.inputs import Context, EnrollmentBatch, ObservationBatch, OutcomeBatch

SETTINGS = """
budget = 0.25
contexts.labels = ["mild", "hot"]
states.labels = ["fresh", "tired"]
"""
_FIRST_START = datetime(2024, 6, 1, 17, tzinfo=UTC)


def event_id(number):
    return f"event-{number}"


def reported_at(number):
    return _FIRST_START + timedelta(days=number, hours=6)


class Script:
    def __init__(self, users, revised=False):
        """A `revised` event is followed at once by a smaller budget, which is sent twice."""
        self.revisions = 2 if revised else 1
        # Long ids, so that a decision needs several records while the solve is still quick.
        self.user_ids = [f"user-{row:0120}" for row in range(users)]

    def facts(self, number):
        """Each user's state, whether they really were signalled, and their reduction."""
        draw, users = np.random.default_rng(number), len(self.user_ids)
        states, signalled = draw.integers(2, size=users), draw.random(users) < 0.25
        response_kwh = np.linspace(0.5, 3, users) / (1 + states)
        return states, signalled, (signalled * response_kwh + draw.normal(0, 0.2, users)).round(3)

    def enroll(self, publisher):
        joined_at = _FIRST_START - timedelta(days=1)
        publisher.batch(
            EnrollmentBatch(user_id=self.user_ids, action="join", observed_at=joined_at)
        )

    def announce(self, publisher, number):
        start = _FIRST_START + timedelta(days=number)
        known_at, states = start - timedelta(hours=4), self.facts(number)[0].tolist()
        publisher.batch(ObservationBatch(user_id=self.user_ids, state=states, observed_at=known_at))
        context = Context(
            event_id=event_id(number),
            announced_at=known_at,
            start=start,
            end=start + timedelta(hours=1),
            context=("mild", "hot")[number % 2],
            mode="simulated",
        )
        if self.revisions == 1:
            publisher.contexts([context])
            return
        # Dated before the first, or it could use a model of that, if the learner were quick enough.
        revised = context.model_copy(update={"revision": 1, "budget": 0.2})
        context.announced_at += timedelta(minutes=1)
        publisher.contexts([context, revised, revised])

    def report(self, publisher, number):
        _, signalled, reduction_kwh = self.facts(number)
        publisher.batch(
            OutcomeBatch(
                event_id=event_id(number),
                user_id=self.user_ids,
                signalled=signalled.tolist(),
                reduction_kwh=reduction_kwh.tolist(),
                observed_at=reported_at(number),
            )
        )

    def assert_evidence(self, evidence, events):
        states, signalled, reduction_kwh = zip(*map(self.facts, range(events)), strict=True)
        np.testing.assert_array_equal(evidence.states, states)
        np.testing.assert_array_equal(evidence.signalled, signalled)
        np.testing.assert_array_equal(evidence.reduction_kwh, np.float32(reduction_kwh))
