"""Users' features, as enrollments give them and as they stood at some moment."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from crb.pipeline.arrays import UNKNOWN, Bools, Ints, Place, Saved, in_memory
from crb.pipeline.engine.columns import BadRows
from crb.pipeline.records.features import LOAD_KW, UserFeatures, label_code, number_codes
from crb.pipeline.records.timeline import Horizons, Timeline, pack_facts
from crb.schemas.fields import MAX_FEATURES, MAX_ID_LENGTH, MAX_KWH


class FeatureStore:
    """A feature keeps its value until an enrollment names it again."""

    def __init__(self, saved: Saved | None = None, place: Place = in_memory) -> None:
        self._timelines = {name: Timeline(facts) for name, facts in (saved or {}).get("named", ())}
        self._place = place
        # Each timeline's size when it was last placed, and when it last forgot.
        self._placed = {name: timeline.size for name, timeline in self._timelines.items()}
        self._thinned: dict[str, int] = {}

    def save(self) -> Saved:
        return {"named": [(name, self._in_place(name).facts) for name in self._timelines]}

    def take(
        self, features: Any, users: Ints, observed_us: Ints, received_us: Ints
    ) -> list[BadRows]:
        """`features` is a batch's table of columns, or a table for each of the users."""
        problems: dict[int, str] = {}
        for name, rows, values in feature_columns(features, len(users), problems):
            wrong = self._fault(name, len(values), len(rows))
            codes, bad = _codes(name, values) if not wrong else (rows, np.ones(len(rows), bool))
            for at in np.flatnonzero(bad).tolist():
                why = wrong or f"{values[at]!r:.60} is not {_wanted(name)}"
                problems.setdefault(int(rows[at]), f"features.{name:.60}: {why}")
            if not bad.all():
                good = rows[~bad]
                facts = pack_facts(users[good], observed_us[good], received_us[good], codes[~bad])
                self._timelines.setdefault(name, Timeline()).add(facts)
                if self._timelines[name].size > 2 * self._placed.get(name, 0):
                    self._in_place(name)
        refused = np.isin(np.arange(len(users)), list(problems))
        return [BadRows(refused, "invalid", lambda row: f"{problems[row]}; the rest was taken")]

    def at(
        self, known_us: int, live: bool, users: Ints, names: Sequence[str] | None = None
    ) -> UserFeatures:
        codes = {}
        for name in self._timelines:
            if names is None or name in names:
                facts = self._in_place(name).in_force(known_us, known_us, live)
                everyone = np.full(
                    max(facts["row"].max(initial=0), users.max(initial=0)) + 1, UNKNOWN
                )
                everyone[facts["row"]] = facts["value"]
                codes[name] = everyone[users]
        return UserFeatures.decode(codes)

    def forget_before(self, horizons: Horizons) -> None:
        """Only where there is news, which is enough to bound the memory."""
        for name, timeline in self._timelines.items():
            if timeline.size != self._thinned.get(name):
                timeline.forget_before(horizons)
                self._thinned[name] = self._in_place(name).size

    def _in_place(self, name: str) -> Timeline:
        timeline = self._timelines[name]
        if timeline.size != self._placed.get(name):
            timeline = self._timelines[name] = Timeline(self._place(timeline.facts))
            self._placed[name] = timeline.size
        return timeline

    def _fault(self, name: str, values: int, users: int) -> str | None:
        if not 0 < len(name) <= MAX_ID_LENGTH or not name.isprintable():
            return f"a name must be 1 to {MAX_ID_LENGTH} printable characters"
        if name not in self._timelines and len(self._timelines) >= MAX_FEATURES:
            return f"a program may have {MAX_FEATURES} features, and this would be one more"
        return f"{values} values for {users} users" if values != users else None


def feature_columns(
    features: Any, users: int, problems: dict[int, str]
) -> Iterator[tuple[str, Ints, list[Any]]]:
    """Each name, with the rows that have it and their values."""
    if isinstance(features, dict):
        for name, column in features.items():
            yield name, np.arange(users), column if isinstance(column, list) else [column] * users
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
    """Each value's code, and which are bad. NaN is a gap, as it is in a data frame."""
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
    """Infinite for what is not one."""
    if value is None or isinstance(value, float):
        return value
    return float(value) if isinstance(value, int) and abs(value) <= MAX_KWH else np.inf


def _wanted(name: str) -> str:
    number = f"a number within ±{MAX_KWH:g}"
    label = "" if name == LOAD_KW else f", a label of 1 to {MAX_ID_LENGTH} characters"
    return f"{number}{label} or null"
