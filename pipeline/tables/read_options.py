"""What a file cannot say about itself."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

from crb.schemas.errors import InputError
from crb.schemas.time_zones import zone_name


@dataclass(frozen=True)
class ReadOptions:
    """The user's options for reading tables.

    Each settles only what a file leaves open, so one set serves a mixed folder.
    """

    # Our name -> headers, or numbers. The name "ignore" hides a column.
    columns: Mapping[str, str | Sequence[str]] = field(default_factory=dict)
    time_zone: str | None = None
    date_order: Literal["day-first", "month-first"] | None = None
    decimal: Literal["point", "comma"] | None = None
    encoding: str | None = None
    sheet: str | None = None
    # A header -> the values of the rows to keep.
    only: Mapping[str, str | Sequence[str]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.time_zone is not None:
            object.__setattr__(self, "time_zone", zone_name(self.time_zone, "--time-zone"))
        require_choice("--date-order", self.date_order, None, "day-first", "month-first")
        require_choice("--decimal", self.decimal, None, "point", "comma")
        try:
            "a".encode(self.encoding or "utf-8")
        except (LookupError, ValueError):
            raise InputError(
                f"--encoding: {self.encoding!r} is not an encoding; try one such as cp1252 or gbk"
            ) from None

    def headers(self, *names: str) -> list[str]:
        """What --column gives for any of these names."""
        return [header for name in names for header in listed(self.columns.get(name, ()))]


def listed(given: object) -> list[str]:
    return [str(each) for each in given] if isinstance(given, list | tuple) else [str(given)]


def require_choice(option: str, value: object, *choices: str | None) -> None:
    """Raise unless a value is one of the choices. Click checks flags, but not calls from Python."""
    if value not in choices:
        raise InputError(f"{option}: {value!r} is not {' or '.join(filter(None, choices))}")
