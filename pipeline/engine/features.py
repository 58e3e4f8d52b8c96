"""Stores the features that enrollments give, and looks them up as of any moment."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from crb.pipeline.arrays import UNKNOWN, Bools, Floats, Ints, Saved
from crb.pipeline.engine.columns import BadRows
from crb.pipeline.records.compressed_facts import CompressedFacts
from crb.pipeline.records.features import LOAD_KW, UserFeatures, label_code, number_codes
from crb.pipeline.records.timeline import Horizons, pack_facts
from crb.schemas.fields import MAX_FEATURES, MAX_ID_LENGTH, MAX_KWH

_END_OF_TIME = 2**62


class FeatureStore:
    """The history of each user's features.

    A feature keeps its value until an enrollment names it again.
    """

    def __init__(self, saved: Saved | None = None) -> None:
        named = (saved or {}).get("named", ())
        self._facts = {name: CompressedFacts.restore(facts) for name, facts in named}
        self._thinned: dict[str, int] = {}  # How many facts a feature had when it last forgot.
        self._in_use: dict[str, int] = {}  # How many when it was last found to hold a value.

    def save(self) -> Saved:
        return {"named": [(name, facts.save()) for name, facts in self._facts.items()]}

    def take(
        self, features: Any, users: Ints, observed_us: Ints, received_us: Ints
    ) -> list[BadRows]:
        """Store a batch's features, and return the rows that have a bad one.

        `features` is a table of columns, or a table for each of the users. A value that stands for
        all users is checked once, so that many names cost no more than their bytes.
        """
        problems: dict[int, str] = {}
        refused = np.zeros(len(users), bool)
        problem_of_all, may_find_room = "", True
        for name, rows, values in sorted(
            _columns(features, len(users), problems), key=self._processing_order
        ):
            if self._is_full_for(name) and may_find_room:
                may_find_room = False
                self._drop_emptied()
            if self._is_full_for(name) and _all_null(values):
                continue  # There is nothing to forget.
            if not isinstance(values, list):
                if fault := self._fault(name, 1, 1) or _value_fault(name, values):
                    problem_of_all = problem_of_all or f"features.{name:.60}: {fault}"
                    continue
                values = [values] * len(rows)
            wrong = self._fault(name, len(values), len(rows))
            if wrong and len(rows) == len(users):
                problem_of_all = problem_of_all or f"features.{name:.60}: {wrong}"
                continue
            codes, bad = _codes(name, values) if not wrong else (rows, np.ones(len(rows), bool))
            for at in np.flatnonzero(bad).tolist():
                why = wrong or _why_invalid(name, values[at])
                problems.setdefault(int(rows[at]), f"features.{name:.60}: {why}")
            if not bad.all():
                good = rows[~bad]
                facts = pack_facts(users[good], observed_us[good], received_us[good], codes[~bad])
                self._facts.setdefault(name, CompressedFacts()).add(facts)
        refused[slice(None) if problem_of_all else list(problems)] = True

        def why_refused(row: int) -> str:
            return f"{problems.get(row, problem_of_all)}; the rest was taken"

        return [BadRows(refused, "invalid", why_refused)]

    def at(
        self, known_us: int, live: bool, users: Ints, names: Sequence[str] | None = None
    ) -> UserFeatures:
        """Return these users' features as known at `known_us`: all of them, or only the `names`."""
        codes = {}
        for name in self._facts:
            if names is None or name in names:
                facts = self._facts[name].timeline().in_force(known_us, known_us, live)
                everyone = np.full(
                    max(facts["row"].max(initial=0), users.max(initial=0)) + 1, UNKNOWN
                )
                everyone[facts["row"]] = facts["value"]
                codes[name] = everyone[users]
        return UserFeatures.decode(codes)

    def load_kw(self, known_us: int, live: bool, users: Ints) -> Floats:
        """Return these users' `load_kw` as known at `known_us`, or NaN."""
        known = self.at(known_us, live, users, [LOAD_KW])
        return known.numbers.get(LOAD_KW, np.full(len(users), np.nan))

    def forget_before(self, horizons: Horizons) -> None:
        """Drop the values that were superseded before the horizons.

        Only features with new values are thinned, which is enough to bound the memory.
        """
        for name, facts in self._facts.items():
            if facts.size != self._thinned.get(name):
                timeline = facts.timeline()
                timeline.forget_before(horizons)
                if timeline.size < facts.size:
                    self._facts[name] = CompressedFacts.of(timeline.facts)
                self._thinned[name] = timeline.size
                self._in_use.pop(name, None)

    def _processing_order(self, column: tuple[str, Ints, Any]) -> tuple[bool, bool]:
        """Sort known names first, which may free slots, and new names without any value last."""
        name, _, values = column
        is_new = name not in self._facts
        return is_new, is_new and _all_null(values)

    def _is_full_for(self, name: str) -> bool:
        """Return whether there is no room for a feature of this name.

        `load_kw` always has room, since forecasts are checked against it.
        """
        known = name in self._facts or name == LOAD_KW
        return not known and len(self._facts) >= MAX_FEATURES

    def _drop_emptied(self) -> None:
        """Free the slot of each name whose latest value is null for every user."""
        for name, facts in list(self._facts.items()):
            if self._in_use.get(name) == facts.size:
                continue
            latest = facts.timeline().in_force(_END_OF_TIME, _END_OF_TIME, False)
            if (latest["value"] != UNKNOWN).any():
                self._in_use[name] = facts.size
                continue
            for table in (self._facts, self._thinned, self._in_use):
                table.pop(name, None)

    def _fault(self, name: str, values: int, users: int) -> str | None:
        """Return why a whole column of so many `values` must be refused, or None if it is valid."""
        if not 0 < len(name) <= MAX_ID_LENGTH or not name.isprintable():
            return f"a name must be 1 to {MAX_ID_LENGTH} printable characters"
        if self._is_full_for(name):
            return f"a program may have {MAX_FEATURES} features, and this would be one more"
        return f"{values} values for {users} users" if values != users else None


def feature_columns(
    features: Any, users: int, problems: dict[int, str]
) -> Iterator[tuple[str, Ints, list[Any]]]:
    """Yield each name, with the rows that have it and their values."""
    for name, rows, values in _columns(features, users, problems):
        yield name, rows, values if isinstance(values, list) else [values] * users


def _columns(
    features: Any, users: int, problems: dict[int, str]
) -> Iterator[tuple[str, Ints, Any]]:
    """Yield each feature's name, rows and values.

    Unlike `feature_columns`, it does not repeat in a list a value that stands for all users.
    """
    if isinstance(features, dict):
        everyone = np.arange(users)
        for name, column in features.items():
            yield name, everyone, column
        return
    tables = (
        features if isinstance(features, list) and len(features) == users else [features] * users
    )
    named: dict[str, dict[int, Any]] = {}
    for row, table in enumerate(tables):
        if isinstance(table, dict):
            for name, value in table.items():
                named.setdefault(name, {})[row] = value
        elif table is not None:
            problems[row] = "features: must be an object of names and values"
    for name, column in named.items():
        yield name, np.array(list(column)), list(column.values())


def _codes(name: str, values: list[Any]) -> tuple[Ints, Bools]:
    """Return each value's code, and which are bad. NaN is missing, as it is in a data frame."""
    labels = np.full(len(values), UNKNOWN)
    if set(map(type, values)) - {float, bool, type(None)}:
        texts = {value for value in values if isinstance(value, str) and name != LOAD_KW}
        known = {text: label_code(text) for text in texts if 0 < len(text) <= MAX_ID_LENGTH}
        labels[:] = [
            known.get(each, UNKNOWN) if isinstance(each, str) else UNKNOWN for each in values
        ]
        values = [_number(value) for value in values]
    numbers = np.array(values, float)
    bad = (np.abs(numbers) > MAX_KWH) & (labels == UNKNOWN)
    codes = np.where(labels == UNKNOWN, number_codes(numbers.clip(-MAX_KWH, MAX_KWH)), labels)
    return codes, bad


def _number(value: Any) -> float | None:
    """Return the value as a float, None for null, or infinity if it is not a usable number."""
    if value is None or isinstance(value, float):
        return value
    return float(value) if isinstance(value, int) and abs(value) <= MAX_KWH else np.inf


def _all_null(values: Any) -> bool:
    return all(each is None for each in values) if isinstance(values, list) else values is None


def _value_fault(name: str, value: Any) -> str | None:
    _, bad = _codes(name, [value])
    return _why_invalid(name, value) if bad[0] else None


def _why_invalid(name: str, value: Any) -> str:
    label = "" if name == LOAD_KW else f", a label of 1 to {MAX_ID_LENGTH} characters"
    return f"{value!r:.60} is not a number within ±{MAX_KWH:g}{label} or null"
