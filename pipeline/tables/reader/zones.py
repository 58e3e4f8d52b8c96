"""From a local clock to UTC, across the hours that clock changes skip and repeat."""

import numpy as np
import polars as pl

from crb.pipeline.tables.reader.layout import Found
from crb.pipeline.tables.reader.sheet import Sheet, by_row, first_row
from crb.schemas.errors import InputError
from crb.schemas.fields import DAY_US, SECOND_US

MINUTE_US = 60 * SECOND_US


def to_utc(
    sheet: Sheet,
    found: Found,
    spellings: pl.DataFrame,
    codes: pl.Series,
    zone: str | None,
    users: pl.Series | None,
    notes: list[str],
) -> pl.Series:
    """Each row's microseconds since 1970, from the `micros` and `zoned` of its spelling.

    In a series, the second reading at a time that came twice is the later one.
    """
    micros, is_stamp = spellings["micros"], found.column.kind == "stamp"
    if is_stamp:
        micros = (micros + MINUTE_US // 2) // MINUTE_US * MINUTE_US
    local = ~spellings["zoned"] & micros.is_not_null()
    if zone is None and (row := first_row(local, codes)) is not None:
        problem = "has no time zone. Give --time-zone, such as UTC or Europe/London"
        raise sheet.refuse(found, row, problem)
    if zone in (None, "UTC"):
        return by_row(micros, codes)

    def place(clock: pl.Series, ambiguous: str) -> pl.Series:
        moments = clock.cast(pl.Datetime("us")).dt.replace_time_zone(
            zone, ambiguous=pl.Series([ambiguous]), non_existent="null"
        )
        return moments.cast(pl.Int64).zip_with(local, clock)

    try:
        early, late = place(micros, "earliest"), place(micros, "latest")
    except pl.exceptions.ComputeError:
        raise InputError(f"--time-zone: {zone} is not known here; name a city in it") from None
    skipped, repeated = local & early.is_null(), (early != late).fill_null(False)
    if not is_stamp:
        for flags, what in ((skipped, "never came"), (repeated, "came twice")):
            if (row := first_row(flags, codes)) is not None:
                problem = f"{what} in {zone}, as the clocks changed. Write it with its UTC offset"
                raise sheet.refuse(found, row, problem)
        return by_row(early, codes)

    # A skipped time is read on the clock of the day before.
    times = early.fill_null(place(micros - DAY_US, "latest") + DAY_US).gather(codes)
    first = sheet.origins.first

    def readings_at(flags: pl.Series) -> pl.DataFrame:
        rows = by_row(flags, codes).arg_true()
        file = np.searchsorted(first, rows.to_numpy(), side="right")
        newest_first = times.gather(first[file - 1]) > times.gather(first[file] - 1)
        readings = {"row": rows, "file": file, "time": times.gather(rows), "back": newest_first}
        return pl.DataFrame(readings).with_columns(user=0 if users is None else users.gather(rows))

    same_reading = ("file", "user", "time")
    if repeated.any():
        turn = (
            pl.when("back")
            .then(pl.len() - 1 - pl.int_range(pl.len()))
            .otherwise(pl.int_range(pl.len()))
        )
        second = readings_at(repeated).filter(turn.over(same_reading) % 2 == 1)["row"]
        times.scatter(second, late.gather(codes.gather(second)))
    if skipped.any() and (ghosts := readings_at(skipped)).height:
        real = readings_at(early.is_in(ghosts["time"].unique().implode()))
        doubles = ghosts.join(real, on=same_reading, how="semi")["row"]
        times.scatter(doubles.sort(), None)
        notes.append(
            f"{sheet.origins.where(ghosts['row'][0])}: the clocks skipped this time in {zone}. "
            f"Of such readings, moved {len(ghosts) - len(doubles):,} forward with the clocks, "
            f"and left out {len(doubles):,} whose place was taken"
        )
    return times
