"""Reads a batch's fields as arrays, and describes the rows that are rejected."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from crb.pipeline.arrays import Bools, Ints
from crb.pipeline.records.timeline import AT_ONCE
from crb.schemas.fields import to_micros
from crb.schemas.inputs import Batch
from crb.schemas.message import Reason, Refused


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


def column(batch: Batch, field: str, dtype: type[np.generic]) -> Any:
    """Return a field of numbers or booleans as an array. In a float column, null is NaN."""
    return np.broadcast_to(np.asarray(getattr(batch, field), dtype), len(batch.user_id))


def micros(batch: Batch, field: str) -> Ints:
    """Return a field of times as microseconds. Null is AT_ONCE."""
    given = getattr(batch, field)
    times = given if isinstance(given, list) else [given]
    values = np.array([AT_ONCE if time is None else to_micros(time) for time in times], np.int64)
    return np.broadcast_to(values, len(batch.user_id))
