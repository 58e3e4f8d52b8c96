"""Part of decision.py: a fleet's records, made directly and in forms that every release reads."""

import hashlib
from base64 import b64encode
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta

import numpy as np
from pydantic_core import to_json

from crb.pipeline.transport.wire import BINARY_BYTES
from crb.pipeline.transport.wire.models import MANIFEST_KEY
from crb.schemas.inputs import Context
from crb.schemas.program import DERIVED_STATES, States

PAST_EVENTS = 30
CONTEXTS = [f"c{number}" for number in range(6)]
COHORTS = ["steady", "cooling"]
ROWS_IN_RECORD = 10_000
FIRST_DAY = datetime(2025, 6, 1, tzinfo=UTC)
Pairs = Iterator[tuple[str, tuple[bytes | None, bytes]]]  # A topic's kind, a key and a value.


def at(day: int, hour: int) -> datetime:
    return FIRST_DAY + timedelta(days=day, hours=hour)


class Records:
    def __init__(self, users: int, derived: bool) -> None:
        self.users, self.derived = users, derived
        self._ids = np.array([f"user-{number:08}" for number in range(users)], "S")
        self._states = list(DERIVED_STATES) if derived else [f"s{number}" for number in range(8)]
        self._rng = np.random.default_rng(0)

    def program_text(self, name: str) -> str:
        text = f'version = 1\nname = "{name}"\nbudget = 0.2\ncontexts.labels = {CONTEXTS}\n'
        return text if self.derived else f"{text}states.labels = {self._states}\n"

    def context(self, number: int) -> Context:
        return Context(**self._event(PAST_EVENTS + number))

    def history(self) -> Pairs:
        """What is on the topics when the decider starts."""
        for ids in self._in_records(self._ids):
            joining = {"user_id": ids, "action": "join", "observed_at": at(-1, 0)}
            cohorts = self._rng.choice(COHORTS, len(ids)).tolist()
            yield "enrollments", (None, to_json(joining | {"cohort": cohorts}))
        for day in range(PAST_EVENTS * self.derived):
            yield from self._past_event(day)
        yield from self._model()

    def news(self, number: int) -> Pairs:
        """What comes before an event."""
        for ids in () if self.derived else self._in_records(self._ids):
            states = self._rng.integers(8, size=len(ids)).tolist()
            seen = {"user_id": ids, "state": states, "observed_at": at(PAST_EVENTS + number, 8)}
            yield "observations", (None, to_json(seen))

    def _event(self, day: int) -> dict:
        times = {"announced_at": at(day, 9), "start": at(day, 16), "end": at(day, 19)}
        return {"event_id": f"e{day}", "mode": "simulated", "context": CONTEXTS[day % 6], **times}

    def _past_event(self, day: int) -> Pairs:
        """Only its signalled users are listed. The others would only slow the start."""
        signalled = self._ids[self._rng.random(self.users) < 0.2]
        summary = self._event(day) | {
            **dict.fromkeys(["budget", "signals"], len(signalled)),
            **dict.fromkeys(["explored", "epsilon"], 0),
            **dict.fromkeys(["model", "expected_kwh"]),
            "decided_at": at(day, 9),
            "enrolled": self.users,
            "missed": False,
            "multipliers": dict.fromkeys(CONTEXTS, 0.0),
            "states": self._states,
            "notes": [],
            "parts": -(-len(signalled) // ROWS_IN_RECORD),
        }
        for part, ids in enumerate(self._in_records(signalled)):
            same = {"status": "selected", "state": 0, "probability": 0.2}
            users = {"user_id": ids} | {name: [value] * len(ids) for name, value in same.items()}
            decision = summary | {"part": part, "selected": ids, "users": users}
            yield "decisions", (summary["event_id"].encode(), to_json(decision))
            kwh = self._rng.normal(1, 1, len(ids)).round(3).tolist()
            outcomes = {"event_id": summary["event_id"], "user_id": ids, "signalled": True}
            outcomes |= {"reduction_kwh": kwh, "observed_at": at(day, 23)}
            yield "outcomes", (None, to_json(outcomes))

    def _model(self) -> Pairs:
        names = to_json([self._ids.astype(str).tolist(), COHORTS])
        cells = 2 * (self.users + len(COHORTS) + 1) * len(CONTEXTS) * len(self._states)
        numbers = self._rng.lognormal(0, 0.5, BINARY_BYTES // 2).astype("<f2")
        pieces = [names[at : at + BINARY_BYTES] for at in range(0, len(names), BINARY_BYTES)]
        pieces += [numbers[: cells - first].data for first in range(0, cells, len(numbers))]
        checksum = hashlib.sha256()
        for number, piece in enumerate(pieces):
            checksum.update(piece)
            chunk = {"model": "made", "chunk": number, "data_base64": b64encode(piece).decode()}
            yield "models", (b"chunk-%d" % number, to_json(chunk))
        manifest = {
            **dict.fromkeys(["as_of", "solved_at"], at(PAST_EVENTS, 0)),
            **dict.fromkeys(["solve_seconds", "bound", "gap"], 0.0),
            "model": "made",
            "epoch": PAST_EVENTS,
            "multipliers": dict.fromkeys(CONTEXTS, 1.0),
            "converged": True,
            "iterations": 1,
            "states": self._states,
            "state_shares": [1 / 8] * 8,
            "typical_hours": 3.0,
            "users": self.users,
            "cohorts": len(COHORTS),
            "names_bytes": len(names),
            "index_scale": 1.0,
            "kwh_scale": 1.0,
            "chunks": len(pieces),
            "sha256": checksum.hexdigest(),
            "terms": self._terms(),
        }
        yield "models", (MANIFEST_KEY, to_json(manifest))

    def _terms(self) -> dict:
        """So that a decider which knows of them works out fatigue and an interval."""
        half_lives = States().half_lives_days
        fatigue = {"half_lives_days": half_lives, "rates": [0.1] * len(half_lives)}
        event = {
            "covariates": {},
            "coefficients": [1.0] + [0.0] * len(CONTEXTS),
            "covariance": (0.01 * np.eye(1 + len(CONTEXTS))).tolist(),
            "levels": [1.0] * len(CONTEXTS),
            "event_variance": 0.01,
            "least_relative_variance": 0.0,
            "mean_kw": 1.0,
            "user_variance": [1.0, 0.1],
        }
        return {
            "size": {"size": [], "responds": [], "intercept": 0.0},
            "fatigue": fatigue | {"by_state": [0.9] * 8} if self.derived else None,
            "event": event,
        }

    @staticmethod
    def _in_records(ids: np.ndarray) -> Iterator[list[str]]:
        for first in range(0, len(ids), ROWS_IN_RECORD):
            yield ids[first : first + ROWS_IN_RECORD].astype(str).tolist()
