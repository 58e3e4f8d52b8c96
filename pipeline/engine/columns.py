"""Reads a message's columns as arrays, and describes the rows that are rejected."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from crb.pipeline.arrays import UNKNOWN, Bools, Floats, Ints
from crb.pipeline.records.status import status_codes
from crb.pipeline.records.timeline import AT_ONCE
from crb.schemas.fields import to_micros
from crb.schemas.inputs import Batch
from crb.schemas.message import Reason, Refused
from crb.schemas.outputs import DecisionUsers


@dataclass(frozen=True)
class BadRows:
    """The rows of a batch that were rejected for one reason. The other rows are still used."""

    rows: Bools  # [n]
    reason: Reason
    why: Callable[[int], str]  # For a row.

    def refusal(self) -> Refused:
        """Return one error for all of these rows, which explains the first."""
        detail = self.why(int(self.rows.argmax()))
        if len(self.rows) > 1:
            detail = f"{self.rows.sum()} of {len(self.rows)} rows, the first being: {detail}"
        return Refused(self.reason, detail)


@dataclass(frozen=True)
class DecidedUsers:
    """What the ledger keeps of the n users in a decision, or in a part of one."""

    user_ids: list[str]
    status: Ints  # [n]
    states: Ints  # [n], UNKNOWN where the state was not known or was stale
    probability: Floats  # [n]
    expected_kwh: Floats | None  # [n]
    cohorts: list[str | None] | None

    @classmethod
    def of(cls, users: DecisionUsers) -> Self:
        states = np.nan_to_num(np.array(users.state, float), nan=UNKNOWN)
        return cls(
            user_ids=users.user_id,
            status=status_codes(users.status),
            states=np.where(users.stale or False, UNKNOWN, states).astype(np.int8),
            probability=np.array(users.probability, np.float32),
            expected_kwh=np.array(users.expected_kwh) if users.expected_kwh else None,
            cohorts=users.cohort,
        )


def column(batch: Batch, field: str, dtype: type[np.generic]) -> Any:
    """Return a field of numbers or booleans as an array. In a float column, null is NaN."""
    return np.broadcast_to(np.asarray(getattr(batch, field), dtype), len(batch.user_id))


def micros(batch: Batch, field: str) -> Ints:
    """Return a field of times as microseconds. Null is AT_ONCE."""
    given = getattr(batch, field)
    times = given if isinstance(given, list) else [given]
    values = np.array([AT_ONCE if time is None else to_micros(time) for time in times], np.int64)
    return np.broadcast_to(values, len(batch.user_id))
