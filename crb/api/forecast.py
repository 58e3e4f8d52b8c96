"""`crb.Forecast`: an offer as a table, JSON and a plot."""

import math
import os
from collections.abc import Iterable
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from crb.pipeline.arrays import Floats
from crb.pipeline.engine.offer import Offer
from crb.schemas.errors import InputError
from crb.schemas.fields import MIN_CONFIDENCE, from_micros

_CONFIDENCES = (0.5, 0.8, 0.9, 0.95)
_PICTURES = (".png", ".svg", ".pdf")
_MOST_POINTS = 500


class Forecast:
    """What a fleet could deliver in one event. `Engine.forecast` returns it.

    An event that has one of these promises as its `target_kw`, and a budget of at least those
    signals, is decided with that confidence. Under a limit on signals, a promise may be more than
    the season can sustain, and the `notes` then say how much it can.

    Attributes:
        table: A polars frame with a row for each number of `signals` and each `confidence`. It
            gives `promised_kw`, which is reached with that confidence, and `expected_kw`.
        notes: What to weigh before relying on the figures.

    Here each of 40 homes saves 1 kW when it is signalled, so ten of them can promise a little less
    than 10 kW:

    >>> import crb, numpy as np
    >>> engine = crb.Engine({"name": "trial", "budget": 20, "contexts": {"labels": ["hot"]}})
    >>> homes, rng = [f"home-{n}" for n in range(40)], np.random.default_rng(0)
    >>> joined = {"user_id": homes, "action": "join", "observed_at": "2024-06-01T00:00Z"}
    >>> engine.send("enrollments", joined)
    >>> def event(day):
    ...     start, end = f"2024-06-{day}T17:00Z", f"2024-06-{day}T18:00Z"
    ...     times = {"announced_at": start, "start": start, "end": end, "mode": "simulated"}
    ...     return {"event_id": f"june-{day}", "context": "hot", **times}
    >>> for day in range(10, 20):
    ...     signalled = np.isin(homes, engine.decide(event(day)).selected)
    ...     engine.send("outcomes", {
    ...         "event_id": f"june-{day}", "user_id": homes, "signalled": signalled,
    ...         "reduction_kwh": rng.normal(signalled, 0.1), "observed_at": event(day)["end"],
    ...     })
    >>> forecast = engine.forecast(event(20), signals=10, confidence=0.9)
    >>> _, _, promised_kw, expected_kw = forecast.table.row(0)
    >>> 8 < promised_kw < expected_kw < 11
    True
    >>> forecast.as_json()["eligible"]
    40
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     forecast.plot(f"{folder}/bid.svg")
    """

    def __init__(self, offer: Offer, signals: Iterable[int], confidence: Iterable[float]) -> None:
        counts, levels = list(signals), list(confidence) or [*_CONFIDENCES]
        for level in levels:
            if not (isinstance(level, Real) and 0 < level < 1):
                raise InputError(f"confidence: {level!r} is not between 0 and 1, as 0.9 is")
            if level < MIN_CONFIDENCE:
                raise InputError(f"confidence: it must be at least {MIN_CONFIDENCE:g}")
        for count in counts:
            if not isinstance(count, Integral) or count < 1:
                raise InputError(f"signals: {count!r} is not a whole number from 1")
        self._offer, self._levels = offer, sorted({float(level) for level in levels})
        most, self.notes = len(offer.supply.expected_kwh), list(offer.notes)
        if max(counts, default=1) > most:
            self.notes.append(f"only {most:,} users can be signalled")
        rungs = sorted({min(int(x), most) for x in counts or _ladder(offer.budget, most)})
        expected_kw = self._kw(offer.supply.expected_kwh)
        promised_kw = {level: self._promised_kw(level) for level in self._levels}
        self.table = pl.DataFrame(
            [(k, x, promised_kw[x][k], expected_kw[k]) for k in rungs for x in self._levels],
            {"signals": int, "confidence": float, "promised_kw": float, "expected_kw": float},
            orient="row",
        )

    def as_json(self) -> dict[str, Any]:
        """Return the dict that `crb forecast --json` prints."""
        offer, event = self._offer, self._offer.event
        return {
            "start": from_micros(event.start_us).isoformat(),
            "end": from_micros(event.end_us).isoformat(),
            "context": offer.context,
            "zones": event.zones,
            "eligible": offer.eligible,
            "budget": offer.budget,
            "model": offer.model,
            "notes": self.notes,
            "rows": self.table.to_dicts(),
        }

    def plot(self, path: str | os.PathLike[str]) -> None:
        """Draw the promised kW against the number of signals.

        Args:
            path: The picture to write. Its name must end in .png, .svg or .pdf.
        """
        from matplotlib.figure import Figure

        if Path(path).suffix.lower() not in _PICTURES:
            raise InputError(f"{path}: a plot's name must end in {', '.join(_PICTURES)}")
        offer, figure = self._offer, Figure(figsize=(8, 4.8), layout="constrained")
        axes, last = figure.subplots(), int(self.table["signals"].to_numpy().max())
        signals = np.unique(np.linspace(0, last, _MOST_POINTS).round().astype(int))
        for level in self._levels:
            promised_kw = self._promised_kw(level)[signals]
            axes.plot(signals, promised_kw, label=f"promised at {100 * level:g}%")
        if offer.budget <= last:
            axes.axvline(offer.budget, color="gray", linestyle=":", label="budget")
        start = from_micros(offer.event.start_us)
        axes.set_title(f"{start:%Y-%m-%d %H:%M} UTC, {offer.context}", parse_math=False)
        axes.set(xlabel="signals", ylabel="mean reduction, kW", xlim=(0, None), ylim=(0, None))
        axes.grid(alpha=0.3)
        axes.legend(loc="lower right")
        figure.savefig(path, dpi=150)

    def __repr__(self) -> str:
        return f"Forecast of {self._offer.eligible:,} eligible users\n{self.table}"

    def _promised_kw(self, confidence: float) -> Floats:
        """Return the kW that can be promised at each number of signals, from 0.

        It never falls as the number grows, since the signals need not all be sent.
        """
        promised_kw = np.maximum.accumulate(self._kw(self._offer.supply.promise_kwh(confidence)))
        # Rounded down, so that the figure itself can be a target.
        return np.asarray(np.floor(promised_kw * 1000 * (1 - 1e-9)) / 1000)

    def _kw(self, kwh: Floats) -> Floats:
        """Convert kWh for 1, 2... signals to mean kW for 0, 1, 2... signals."""
        return np.append(0, kwh / self._offer.event.hours)


def _ladder(budget: int, most: int) -> list[int]:
    """Round numbers of signals, with the budget and the most that there can be.

    >>> _ladder(400, 1940)
    [20, 50, 100, 200, 500, 1000, 400, 1940]
    """
    steps = [m * 10**power for power in range(int(math.log10(max(most, 1))) + 1) for m in (1, 2, 5)]
    return [each for each in steps if most / 100 <= each < most] + [budget or most, most]
