"""An event as the library holds it."""

from dataclasses import dataclass, field
from typing import Self

from crb.schemas.fields import HOUR_US, USUAL_CONFIDENCE, to_micros
from crb.schemas.inputs import Mode
from crb.schemas.outputs import DecisionSummary


@dataclass(frozen=True)
class Event:
    """Times are microseconds since 1970."""

    id: str
    announced_us: int
    start_us: int
    end_us: int
    context: int  # A position in the program's contexts.
    budget: float | None = None  # Replaces the program's.
    features: dict[str, float] = field(default_factory=dict)
    mode: Mode = "simulated"
    target_kw: float | None = None
    confidence: float = USUAL_CONFIDENCE
    zones: list[str] | None = None

    @classmethod
    def decided_in(cls, summary: DecisionSummary) -> Self:
        """Return the event that a decision was made for."""
        announced_us = to_micros(summary.announced_at)
        if summary.mode == "live":
            announced_us = min(announced_us, to_micros(summary.decided_at))
        return cls(
            id=summary.event_id,
            announced_us=announced_us,
            start_us=to_micros(summary.start),
            end_us=to_micros(summary.end),
            context=list(summary.multipliers).index(summary.context),
            budget=summary.event_budget,
            features=summary.features,
            mode=summary.mode,
            target_kw=summary.target_kw,
            confidence=summary.confidence or USUAL_CONFIDENCE,
            zones=summary.zones,
        )

    @property
    def live(self) -> bool:
        return self.mode == "live"

    @property
    def hours(self) -> float:
        return (self.end_us - self.start_us) / HOUR_US

    def overlaps(self, start_us: int, end_us: int) -> bool:
        return start_us < self.end_us and self.start_us < end_us

    def budget_brought(self, signals: int) -> float:
        """NaN for the program's. With a target that is only a ceiling, so the `signals` it took."""
        if self.target_kw is not None:
            return signals
        return float("nan") if self.budget is None else self.budget

    @property
    def order(self) -> tuple[int, str]:
        return self.start_us, self.id
