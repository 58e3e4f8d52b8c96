"""Ties a model's rows to users: by id for publishing, and by roster row for deciding."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from crb.pipeline.arrays import UNKNOWN, Ints
from crb.pipeline.learning.model import Model
from crb.pipeline.records.roster import Roster
from crb.schemas.doubts import Doubts


@dataclass(frozen=True)
class NamedModel:
    """A model with the user ids and cohort labels of its rows, as the learner publishes it."""

    model: Model
    user_ids: list[str]
    cohort_labels: list[str]
    version: str
    epoch: int
    as_of_us: int  # The latest moment of anything that it was learned from.
    doubts: Doubts = field(default_factory=Doubts)


@dataclass(frozen=True)
class HeldModel:
    """A model whose rows are matched to one engine's roster, ready for scoring."""

    model: Model
    version: str
    user_rows: Ints  # The model's row for each row of the roster, or UNKNOWN; the last is UNKNOWN.
    cohorts: Roster
    doubts: Doubts

    @classmethod
    def of(cls, named: NamedModel, roster: Roster) -> Self:
        rows = roster.add(named.user_ids)
        user_rows = np.full(len(roster) + 1, UNKNOWN, np.int32)
        user_rows[rows] = np.arange(len(rows))
        return cls(named.model, named.version, user_rows, Roster(named.cohort_labels), named.doubts)

    def rows(self, users: Ints, cohorts: Ints, cohort_labels: list[str]) -> Ints:
        """Return the model's row for each user.

        A user whom the model does not know gets their cohort's row, or else the fleet's.
        """
        known = np.append(self.cohorts.find(cohort_labels), UNKNOWN)[cohorts]
        starter = self.model.users + np.where(known == UNKNOWN, len(self.cohorts), known)
        own = self.user_rows.take(users, mode="clip")
        return np.where(own == UNKNOWN, starter, own)
