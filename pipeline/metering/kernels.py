"""The loops over every reading. User n's readings are `first[n]` up to `first[n + 1]`.

Times are whole minutes since 1970, and a reading's energy is NaN where it is unknown.
"""

import numpy as np

from crb.pipeline.arrays import Floats, Ints
from crb.pipeline.compiled import kernel

# Positions in the counts that `tidy` returns.
REPEATED, CONFLICTING, STRAY, OVERLAPPING, EMPTY, REPLACED = range(6)
_DAY_MINUTES = 1440


@kernel
def scatter(user: Ints, values: Ints, cursor: Ints, grouped: Ints) -> None:
    """One pass of a counting sort by user. `cursor[n]` is where user n's next value goes."""
    for row in range(len(user)):
        grouped[cursor[user[row]]] = values[row]
        cursor[user[row]] += 1


@kernel
def tidy(first: Ints, minute: Ints, kwh: Floats, file: Ints, length: Ints, counts: Ints) -> None:
    """Gives sorted readings their `length`, in place, and keeps only those that can be trusted.

    `file` ranks each reading's file, and the highest rank wins. It is empty if no file outranks
    another. `counts[N, 6]` gains what was found for each user.
    """
    kept = 0
    steps = np.zeros(61, np.int64)
    for user in range(len(first) - 1):
        begin = first[user]
        end = _merge_repeats(minute, kwh, file, begin, first[user + 1], counts[user])
        _measure_lengths(minute, length, begin, end, steps)
        first[user] = kept
        covered_until = -(2**31)
        for row in range(begin, end):
            until = minute[row] + length[row]
            overlaps = minute[row] < covered_until or (row + 1 < end and until > minute[row + 1])
            covered_until = max(covered_until, until)
            if overlaps:
                counts[user, OVERLAPPING] += 1
            elif length[row] > 0 and not np.isnan(kwh[row]):
                minute[kept], kwh[kept], length[kept] = minute[row], kwh[row], length[row]
                if len(file):
                    file[kept] = file[row]
                kept += 1
    first[-1] = kept


@kernel
def _merge_repeats(
    minute: Ints, kwh: Floats, file: Ints, begin: int, end: int, counts: Ints
) -> int:
    """Leaves one reading for each time, and none that strayed off the meter's five-minute grid."""
    kept = row = begin
    while row < end:
        time, value, conflict, replaced, group = minute[row], kwh[row], False, False, row
        rank = file[row] if len(file) else 0
        row += 1
        while row < end and minute[row] == time:
            own_rank = file[row] if len(file) else 0
            differs = abs(kwh[row] - value) > 1e-6 * abs(value)
            replaced |= differs and own_rank != rank
            if np.isnan(value) or (own_rank > rank and not np.isnan(kwh[row])):
                value, rank, conflict = kwh[row], own_rank, False
            elif own_rank == rank:
                conflict |= differs
            row += 1
        if conflict:
            counts[CONFLICTING] += row - group
            value = np.nan
        else:
            counts[REPLACED if replaced else REPEATED] += row - group - 1
        if time % 5 and kept > begin and row < end and minute[kept - 1] % 5 == minute[row] % 5 == 0:
            counts[STRAY] += not conflict
            continue
        counts[EMPTY] += np.isnan(value) and not conflict
        minute[kept], kwh[kept] = time, value
        if len(file):
            file[kept] = rank
        kept += 1
    return kept


@kernel
def _measure_lengths(minute: Ints, length: Ints, begin: int, end: int, steps: Ints) -> None:
    """Fill in `length[begin:end]`, the minutes that each of one user's readings covers.

    A whole day at one spacing shows the interval, so a few gaps never pass for a longer one. Other
    readings take the shorter interval of the two such stretches around them, or the user's
    commonest spacing if there is none.
    """
    steps[:] = 0
    settled, interval, run = begin, 0, begin
    while run < end - 1:
        step, row = minute[run + 1] - minute[run], run + 1
        while row < end - 1 and minute[row + 1] - minute[row] == step:
            row += 1
        if step <= 60 and 60 % step == 0:
            steps[step] += row - run
            if (row - run) * step >= _DAY_MINUTES:
                length[settled:run] = min(interval, step) if interval else step
                length[run:row] = step
                settled, interval = row, step
        run = row
    length[settled:end] = interval if interval else steps.argmax()


@kernel
def count_steps(first: Ints, kwh: Floats, backwards: bool, steps: Ints) -> None:
    """Fills `steps[N, 3]` with the rises, the falls, and the falls to next to nothing."""
    for user in range(len(first) - 1):
        rises = falls = resets = 0
        own = kwh[first[user] : first[user + 1]]
        for row in range(1, len(own)):
            before, after = (own[row], own[row - 1]) if backwards else (own[row - 1], own[row])
            rises += after > before
            falls += after < before
            resets += (after < before) & (after <= before * np.float32(0.15))
        steps[user, 0], steps[user, 1], steps[user, 2] = rises, falls, resets


@kernel
def peak_kw(first: Ints, length: Ints, kwh: Floats, peaks: Floats) -> None:
    for user in range(len(first) - 1):
        most = 0.0
        for row in range(first[user], first[user + 1]):
            if abs(kwh[row]) > most * length[row]:
                most = abs(kwh[row]) / length[row]
        peaks[user] = most * 60


@kernel
def reverse_each(first: Ints, values: Ints | Floats) -> None:
    for user in range(len(first) - 1):
        low, high = first[user], first[user + 1] - 1
        while low < high:
            values[low], values[high] = values[high], values[low]
            low, high = low + 1, high - 1


@kernel
def sum_windows(
    first: Ints, minute: Ints, length: Ints, kwh: Floats, windows: Ints, totals: Floats
) -> None:
    """Fills `totals[N, W]` for `windows[W, 2]`, whose starts rise. A gap gives NaN.

    A reading that is partly inside a window counts in proportion.
    """
    for user in range(len(first) - 1):
        reached, end = first[user], first[user + 1]
        for window in range(len(windows)):
            start, stop = windows[window, 0], windows[window, 1]
            while reached < end and minute[reached] + length[reached] <= start:
                reached += 1
            row, total, covered = reached, 0.0, start
            while covered < stop and row < end and minute[row] <= covered:
                until = min(minute[row] + length[row], stop)
                whole = until - covered == length[row]
                total += kwh[row] if whole else kwh[row] * (until - covered) / length[row]
                row, covered = row + 1, until
            totals[user, window] = total if covered == stop else np.nan
