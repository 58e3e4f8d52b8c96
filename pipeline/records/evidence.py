"""What the learner knows: a grid of T events, oldest first, by N users."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

from numpy.typing import NDArray

from crb.pipeline.arrays import Bools, Floats, Ints
from crb.pipeline.records.features import UserFeatures


@dataclass(frozen=True)
class Evidence:
    """A transition is counted from event t to t + 1 only where both states are known."""

    contexts: Ints  # [T]
    start_us: Ints  # [T]
    hours: Floats  # [T], each event's length
    budgets: Floats  # [T], the count or share that each event brought, or NaN for the program's
    covariates: dict[str, Floats]  # Each [T], the events' own features, NaN where absent
    states: Ints  # [T, N] int8, as the decider used them, or UNKNOWN
    signalled: Bools  # [T, N], who really was signalled
    reduction_kwh: Floats  # [T, N] float32, NaN where unknown
    expected_kwh: Floats  # [T, N] float32, as each decision stated it, or NaN
    cohorts: Ints  # [N], from 0, or UNKNOWN
    enrolled: Bools  # [N], who still competes for the budget; the others only inform the priors
    features: UserFeatures

    def take(self, events: slice = slice(None), users: slice | Ints = slice(None)) -> Self:
        return type(self)(
            contexts=self.contexts[events],
            start_us=self.start_us[events],
            hours=self.hours[events],
            budgets=self.budgets[events],
            covariates={name: values[events] for name, values in self.covariates.items()},
            states=self.states[events, users],
            signalled=self.signalled[events, users],
            reduction_kwh=self.reduction_kwh[events, users],
            expected_kwh=self.expected_kwh[events, users],
            cohorts=self.cohorts[users],
            enrolled=self.enrolled[users],
            features=self.features.take(users),
        )

    def named_arrays(self) -> Iterator[tuple[str, NDArray[Any]]]:
        for name, value in vars(self).items():
            if name not in ("covariates", "features"):
                yield name, value
        for table in (self.covariates, self.features.numbers, self.features.labels):
            yield from table.items()
