"""An event as the library holds it."""

from dataclasses import dataclass

from crb.schemas.fields import HOUR_US


@dataclass(frozen=True)
class Event:
    """Times are microseconds since 1970."""

    id: str
    announced_us: int
    start_us: int
    end_us: int
    context: int  # A position in the program's contexts.
    budget: float | None = None  # Replaces the program's.

    @property
    def hours(self) -> float:
        return (self.end_us - self.start_us) / HOUR_US

    @property
    def order(self) -> tuple[int, str]:
        return self.start_us, self.id
