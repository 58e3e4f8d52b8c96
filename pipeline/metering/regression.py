"""The `weather` baseline: a ridge regression for each user and event, on earlier days alone.

Every quantity on day d is taken as its departure from its usual value: its mean over the earlier
days of d's kind (working or rest), each weighing half as much as the one seven later. Then

    y_d = x_d · b + noise,    b = argmin Σ_d w_d (y_d − x_d · b)² + Σ_j λ_j s_j² b_j²,

where y is the user's mean power in the event's hours, s_j is the spread of x_j, and x holds

- degrees below 15 °C and above 20 °C, in those hours and over the day before them (λ = 6);
- the user's power in the 2 hours before load may start to move, and in the 10 before those;
- y on the day before;
- the mean of the event's unsignalled users, each relative to their own size (all λ = 25).

A term that is unknown on the event's day, or that another event touches, is left out. A day's
weight w is n / (n + 1), with n days behind its usual values, and falls as 1 / z² where the user's
own power departs by z > 2.5 spreads. The baseline is y's usual value plus x · b. The hours on
either side have a b of their own, on the same x.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from crb.pipeline.arrays import Bools, Floats, Ints
from crb.pipeline.compiled import kernel
from crb.pipeline.metering.baseline import FEWEST_PLACEBO_DAYS, PLACEBO_DAYS, BaselineRule
from crb.pipeline.metering.weather import Weather, heating_and_cooling_degrees
from crb.pipeline.metering.windows import EventWindows

_DECAY = 0.5 ** (1 / 7)
_WEATHER_PENALTY, _OTHER_PENALTY = 6.0, 25.0
_MOST_SPREADS = 2.5
_LEAST_LEAD_MINUTES, _NEAR_MINUTES, _FAR_MINUTES = 120, 120, 600
_MOST_TIMES_USUAL = 5  # that one unsignalled user may count for
# Columns: the three responses, then the terms.
_Y, _BEFORE, _AFTER, _NEAR, _FAR, _CONTROL, _DEGREES = range(7)
_YESTERDAY = _DEGREES + 4
_COLUMNS = _YESTERDAY + 1


@dataclass(frozen=True)
class Design:
    """What all users share in one event's regression."""

    spans: list[Ints]  # 5 of [1 + K, 2], for the columns up to _FAR
    is_clear: Bools  # [5, 1 + K], where no event touches the span
    degrees: Floats  # [1 + K, 4], NaN where unknown


def design(
    event: EventWindows,
    rule: BaselineRule,
    calendar: Sequence[tuple[int, int]],
    weather: Weather | None,
) -> Design:
    near = -max(_LEAST_LEAD_MINUTES, rule.shift_minutes) - _NEAR_MINUTES
    earlier = [event.span(near, near + _NEAR_MINUTES), event.span(near - _FAR_MINUTES, near)]
    starts, ends = (np.array(calendar) + np.array([-1, 1]) * rule.shift_minutes).T
    is_clear = np.ones((5, len(event.starts)), bool)
    for row, span in zip((_NEAR, _FAR), earlier, strict=True):
        is_clear[row] = ~((starts < span[:, 1:]) & (ends > span[:, :1])).any(axis=1)
    degrees = np.full((len(event.starts), 4), np.nan)
    if weather:
        celsius = np.column_stack(
            [weather.mean_c(*event.span(*edges).T) for edges in ((0, event.minutes), (-1440, 0))]
        )
        recent = event.is_like & (event.days_before <= rule.lookback_days)
        # Weather for the event alone would leave no day to learn from.
        if np.count_nonzero(~np.isnan(celsius[recent][1:]).any(axis=1)) >= rule.days:
            degrees = heating_and_cooling_degrees(celsius)
    return Design([*event.own_and_around(), *earlier], is_clear, degrees)


def relative_use(window_kwh: Floats, is_control: Bools) -> Floats:
    """Return each unsignalled user's use [N, 1 + K] as a multiple of their usual use.

    It is NaN for the other users, and for those without a reading in the event.
    """
    relative = np.full(window_kwh.shape, np.nan)
    own = window_kwh[is_control]
    known = ~np.isnan(own[:, 1:])
    with np.errstate(invalid="ignore", divide="ignore"):
        size = np.abs(own[:, 1:]).sum(axis=1, where=known) / known.sum(axis=1)
        size[np.isnan(own[:, 0]) | (size == 0)] = np.nan
    relative[is_control] = np.clip(own / size[:, None], -_MOST_TIMES_USUAL, _MOST_TIMES_USUAL)
    return relative


def control_totals(relative: Floats) -> Floats:
    """[2, 1 + K]: the sum and the count, which add up over shards of users."""
    known = ~np.isnan(relative)
    return np.array([relative.sum(axis=0, where=known), known.sum(axis=0)])


def regress(
    rule: BaselineRule,
    event: EventWindows,
    shared: Design,
    use_kwh: Floats,
    places: Sequence[Ints],
    is_control: Bools,
    controls: Floats,
) -> Floats:
    """[5, N]: the reduction, its bias and noise, and the load moved to before and after.

    `use_kwh[N, W]` has `shared.spans` at `places`. `controls` are the whole fleet's totals.
    """
    measures = np.full((5, len(use_kwh)), np.nan)
    hours = np.array([event.minutes] * 3 + [_NEAR_MINUTES, _FAR_MINUTES]) / 60
    _fit_each(
        use_kwh,
        np.where(shared.is_clear, places, -1),
        hours,
        relative_use(use_kwh[:, places[_Y]], is_control),
        controls,
        shared.degrees,
        event.days_before,
        event.is_like,
        rule.days,
        rule.lookback_days,
        rule.net,
        measures,
    )
    measures *= event.minutes / 60
    return measures


@kernel
def _fit_each(
    use_kwh: Floats,
    places: Ints,
    hours: Floats,
    relative: Floats,
    controls: Floats,
    degrees: Floats,
    days_before: Ints,
    is_like: Bools,
    fewest_days: int,
    lookback_days: int,
    net: bool,
    measures: Floats,
) -> None:
    """Fit each user's regression, and fill `measures[5, N]` with the figures of `regress` in kW."""
    days = len(days_before)
    table, weights, behind = np.empty((days, _COLUMNS)), np.empty(days), np.empty(days, np.int64)
    for user in range(len(use_kwh)):
        for day in range(days):
            for column in range(_CONTROL):
                at = places[column, day]
                table[day, column] = use_kwh[user, at] / hours[column] if at >= 0 else np.nan
            total, count = controls[0, day], controls[1, day]
            if not np.isnan(relative[user, day]):  # Nobody is their own control.
                total, count = total - relative[user, day], count - 1
            table[day, _CONTROL] = total / count if count > 0 else np.nan
            for column in range(4):
                table[day, _DEGREES + column] = degrees[day, column]
        if np.isnan(table[0, _Y]):
            continue
        _to_departures(table, days_before, is_like, behind)
        recent = 0
        for day in range(1, days):
            recent += behind[day] >= 0 and is_like[day] and days_before[day] <= lookback_days
        if recent >= fewest_days:
            penalties = _weigh(table, behind, weights)
            _roll(table, weights, penalties, behind, is_like, fewest_days, net, measures[:, user])


@kernel
def _to_departures(table: Floats, days_before: Ints, is_like: Bools, behind: Ints) -> None:
    """Replace each value in `table` by its departure from the usual value on earlier days.

    `behind` is filled with the number of days behind each day's usual values, or -1 for a gap.
    """
    for column in range(_NEAR, _YESTERDAY):
        if np.isnan(table[0, column]):
            table[:, column] = 0
    sums, mass, seen = np.zeros((2, _YESTERDAY)), np.zeros(2), np.zeros(2, np.int64)
    for day in range(len(table) - 1, -1, -1):
        kind, row = int(is_like[day]), table[day]
        for column in (_BEFORE, _AFTER):
            if np.isnan(row[column]) and day > 0:
                row[column] = sums[kind, column] / mass[kind] if seen[kind] else np.nan
        check = 0.0
        for column in range(_YESTERDAY):
            check += row[column]
        if np.isnan(check) and day > 0:
            row[:], behind[day] = 0, -1
            continue
        share = 1 / mass[kind] if seen[kind] else 0.0
        for column in range(_YESTERDAY):
            value = row[column]
            row[column] = value - sums[kind, column] * share
            sums[kind, column] = sums[kind, column] * _DECAY + value
        follows = day + 1 < len(table) and days_before[day + 1] == days_before[day] + 1
        row[_YESTERDAY] = table[day + 1, _Y] if follows and behind[day + 1] > 0 else 0
        behind[day] = seen[kind]
        mass[kind], seen[kind] = mass[kind] * _DECAY + 1, seen[kind] + 1
    if days_before[1] != 1 or behind[1] <= 0:
        table[:, _YESTERDAY] = 0


@kernel
def _weigh(table: Floats, behind: Ints, weights: Floats) -> Floats:
    """Fills in each day's w, and returns each column's λ s²."""
    for day in range(len(table)):
        weights[day] = behind[day] / (behind[day] + 1) if day > 0 and behind[day] > 0 else 0
    limits = _variances(table, weights) * _MOST_SPREADS**2
    for day in range(1, len(table)):
        excess = 1.0
        for column in (_Y, _NEAR, _FAR):
            excess = max(excess, table[day, column] ** 2 / limits[column])
        weights[day] /= excess
    variances = _variances(table, weights)
    # A term that has hardly varied must not be trusted when at last it does.
    penalties: Floats = _OTHER_PENALTY * np.maximum(variances, variances[_Y] / 100)
    penalties[_CONTROL] = _OTHER_PENALTY * max(variances[_CONTROL], 1e-4)
    for column in range(_DEGREES, _YESTERDAY):
        penalties[column] = _WEATHER_PENALTY * max(variances[column], 1.0)
    return penalties


@kernel
def _variances(table: Floats, weights: Floats) -> Floats:
    squares = np.zeros(_COLUMNS)
    for day in range(1, len(table)):
        for column in range(_COLUMNS):
            squares[column] += weights[day] * table[day, column] ** 2
    return squares / max(float(weights.sum()), 1e-9) + 1e-12


@kernel
def _roll(
    table: Floats,
    weights: Floats,
    penalties: Floats,
    behind: Ints,
    is_like: Bools,
    fewest_days: int,
    net: bool,
    measures: Floats,
) -> None:
    """Goes from the earliest day to the event, and predicts each placebo day before learning it."""
    first_placebo = placebos = 0
    for day in range(1, len(table)):
        if is_like[day] and behind[day] >= fewest_days and placebos < PLACEBO_DAYS:
            first_placebo, placebos = day, placebos + 1
    gram, factor = np.zeros((_COLUMNS, _COLUMNS)), np.empty((_COLUMNS, _COLUMNS))
    solved, shortfall = np.empty(_COLUMNS), np.empty(_NEAR)
    total = squares = 0.0
    for day in range(len(table) - 1, -1, -1):
        row = table[day]
        if day == 0 or (day <= first_placebo and is_like[day] and behind[day] >= fewest_days):
            _solve(gram, penalties, row, factor, solved)
            for response in range(_NEAR):
                shortfall[response] = -row[response]
                for column in range(_NEAR, _COLUMNS):
                    shortfall[response] += solved[column] * gram[column, response]
            saving = shortfall.sum() if net else shortfall[_Y]
            if day == 0:
                measures[0], measures[3], measures[4] = saving, -shortfall[1], -shortfall[2]
                break
            total, squares = total + saving, squares + saving**2
        for column in range(_NEAR, _COLUMNS):
            weighted = weights[day] * row[column]
            if weighted != 0:
                for other in range(_COLUMNS):
                    gram[column, other] += weighted * row[other]
    if placebos >= FEWEST_PLACEBO_DAYS:
        measures[1] = total / placebos
        measures[2] = np.sqrt(max(squares - total**2 / placebos, 0.0) / (placebos - 1))


@kernel
def _solve(gram: Floats, penalties: Floats, terms: Floats, factor: Floats, solved: Floats) -> None:
    """(gram + diag(penalties)) solved = terms, over the terms' columns, by Cholesky's method."""
    for i in range(_NEAR, _COLUMNS):
        for j in range(_NEAR, i + 1):
            rest = gram[i, j] + (penalties[i] if i == j else 0.0)
            for k in range(_NEAR, j):
                rest -= factor[i, k] * factor[j, k]
            factor[i, j] = np.sqrt(rest) if i == j else rest / factor[j, j]
        rest = terms[i]
        for k in range(_NEAR, i):
            rest -= factor[i, k] * solved[k]
        solved[i] = rest / factor[i, i]
    for i in range(_COLUMNS - 1, _NEAR - 1, -1):
        rest = solved[i]
        for k in range(i + 1, _COLUMNS):
            rest -= factor[k, i] * solved[k]
        solved[i] = rest / factor[i, i]
