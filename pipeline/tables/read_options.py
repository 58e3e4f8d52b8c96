"""What a file cannot say about itself."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal
from zoneinfo import available_timezones

from crb.schemas.errors import InputError


@dataclass(frozen=True)
class ReadOptions:
    """Each option settles only what a file leaves open, so one set serves a mixed folder."""

    columns: Mapping[str, str] = field(default_factory=dict)  # our name -> header, or number
    time_zone: str | None = None
    date_order: Literal["day-first", "month-first"] | None = None
    decimal: Literal["point", "comma"] | None = None
    encoding: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        if self.time_zone is not None:
            object.__setattr__(self, "time_zone", zone_name(self.time_zone, "--time-zone"))
        for option, value, choices in (
            ("--date-order", self.date_order, ("day-first", "month-first")),
            ("--decimal", self.decimal, ("point", "comma")),
        ):
            if value not in (None, *choices):
                raise InputError(f"{option}: {value!r} is not {' or '.join(choices)}")
        headers = {name: str(header) for name, header in self.columns.items()}
        object.__setattr__(self, "columns", headers)
        try:
            "a".encode(self.encoding or "utf-8")
        except (LookupError, ValueError):
            raise InputError(
                f"--encoding: {self.encoding!r} is not an encoding; try one such as cp1252 or gbk"
            ) from None


def zone_name(text: str, option: str) -> str:
    """A time zone's name as the tz database spells it.

    >>> zone_name("europe/london", "--time-zone")
    'Europe/London'
    """
    if text.upper() == "UTC":
        return "UTC"
    for name in available_timezones() - {"localtime", "Factory"}:
        if name.lower() == text.lower():
            return name
    raise InputError(
        f"{option}: {text!r} is not a time zone; give UTC or a name such as Europe/London"
    )
