"""Bounds the bytes that the learner publishes in a day, with a token bucket.

The bucket holds one daily allowance and refills at that rate. So no 24 hours take more than two
allowances and one model, besides the few models that each decision adds.
"""

from collections.abc import Iterable, Iterator

from crb.pipeline.arrays import Saved

_DAY_S = 86_400
_LEAST_DAILY_BYTES = 50_000_000
_LEAST_DAILY_MODELS = 24
_MODELS_FOR_A_DECISION = 3  # One for the decision itself, and two for its outcomes.

_Pair = tuple[bytes, bytes]


class ModelAllowance:
    """A token bucket of the bytes that may be published. Times are seconds on the wall clock."""

    def __init__(self) -> None:
        self._spent_bytes = 0.0  # What is missing from a full bucket.
        self._model_bytes = 0  # The size of the last model.
        self._at_s = 0.0

    def has_room(self, now_s: float) -> bool:
        daily_bytes = max(_LEAST_DAILY_BYTES, _LEAST_DAILY_MODELS * self._model_bytes)
        self._refill(daily_bytes * max(now_s - self._at_s, 0) / _DAY_S)
        self._at_s = now_s
        return self._spent_bytes < daily_bytes

    def note_decision(self) -> None:
        self._refill(_MODELS_FOR_A_DECISION * self._model_bytes)

    def spend(self, size_bytes: int) -> None:
        self._spent_bytes += size_bytes

    def counted_model(self, records: Iterable[_Pair]) -> Iterator[_Pair]:
        """Yield a model's records, and then spend their size."""
        size_bytes = 0
        for key, value in records:
            size_bytes += len(key) + len(value)
            yield key, value
        self._model_bytes = size_bytes
        self.spend(size_bytes)

    def save(self) -> Saved:
        return {"spent": self._spent_bytes, "model": self._model_bytes, "at_s": self._at_s}

    def restore(self, saved: Saved) -> None:
        self._spent_bytes, self._model_bytes = saved["spent"], saved["model"]
        self._at_s = saved["at_s"]

    def _refill(self, size_bytes: float) -> None:
        self._spent_bytes = max(self._spent_bytes - size_bytes, 0)
