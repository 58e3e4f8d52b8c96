"""The columns that commands read, and the other names that people give them."""

from dataclasses import dataclass, replace
from typing import Literal

from crb.schemas.fields import MAX_KWH

# A `stamp` is the time of a reading in a regular series, and a `date` is a day with no zone.
# A `feature` is whichever of text, number and boolean its cells show.
Kind = Literal["text", "number", "boolean", "time", "stamp", "date", "feature"]


@dataclass(frozen=True)
class Column:
    """Headers match whatever their case, spaces and punctuation. An earlier synonym wins."""

    name: str
    kind: Kind
    required: bool = True
    may_be_empty: bool = False
    synonyms: tuple[str, ...] = ()  # `*` stands for any words
    limits: tuple[float, float] = (-float("inf"), float("inf"))
    unit: str = ""  # which cells may spell out
    instead: tuple["Column", ...] = ()  # read, under its own name, where this one is absent
    lenient: bool = False  # what cannot be read is left out with a note, and stops nothing

    def optional(self) -> "Column":
        """The same column, for a table that may lack it or leave its cells empty."""
        return replace(self, required=False, may_be_empty=True)

    @property
    def forms(self) -> tuple["Column", ...]:
        """Every column under whose name this one may be read."""
        return (self, *self.instead, *([INTERVAL_END] if self.kind == "stamp" else []))


def _names(text: str) -> tuple[str, ...]:
    return tuple(text.split(", "))


def _amount(name: str, unit: str, synonyms: str, *instead: Column) -> Column:
    return Column(name, "number", True, True, _names(synonyms), (-MAX_KWH, MAX_KWH), unit, instead)


_WHEN = "timestamp, date time, time, tstp, ts, date, day"

EVENT_ID = Column(
    "event_id", "text", synonyms=_names("event, event name, event number, event no, event code")
)
USER_ID = Column(
    "user_id",
    "text",
    synonyms=_names(
        "user, customer id, customer, household id, household, home id, home, participant id, "
        "participant, meter id, meter, account id, account, account number, customer number, "
        "meter number, site id, site, premise id, service point id, device id, lclid, mpan, nmi, "
        "esiid, id"
    ),
)
START = Column(
    "start",
    "time",
    synonyms=_names(
        "start time, start date time, starts at, start at, starts, event start, event start time, "
        f"begin, from, start date, event date, {_WHEN}"
    ),
)
END = Column(
    "end",
    "time",
    synonyms=_names(
        "end time, end date time, ends at, end at, ends, event end, event end time, finish, stop, "
        "until, to, end date"
    ),
)
ANNOUNCED_AT = Column(
    "announced_at", "time", synonyms=_names("announced, announcement, notified at, notified")
)
OBSERVED_AT = Column("observed_at", "time", synonyms=_names(f"observed, {_WHEN}"))
# A plain `date` or `time` beside an event is more likely the event's.
OUTCOME_OBSERVED_AT = replace(OBSERVED_AT, synonyms=("observed",)).optional()
CONTEXT = Column("context", "text", synonyms=_names("context label"))
BUDGET = Column("budget", "number", limits=(0, 1e9))
STATE = Column("state", "text", synonyms=_names("user state"))
COHORT = Column("cohort", "text", synonyms=_names("segment"))
ACTION = Column("action", "text")
SIGNALLED = Column(
    "signalled",
    "boolean",
    synonyms=_names("signaled, was signalled, signal, dispatched, called, treated, selected"),
)
REDUCTION_KWH = _amount(
    "reduction_kwh",
    "kWh",
    "kwh reduction, load reduction kwh, reduced kwh, saved kwh, savings kwh, kwh saved, "
    "reduction, load reduction",
)
PROPENSITY = Column(
    "propensity",
    "number",
    synonyms=_names("propensity score, selection probability, probability"),
    limits=(0, 1),
)
BASELINE_BIAS_KWH = _amount("baseline_bias_kwh", "kWh", "baseline bias")
BASELINE_NOISE_KWH = replace(
    _amount("baseline_noise_kwh", "kWh", "baseline noise"), limits=(0, MAX_KWH)
)
LOAD_KW = _amount(
    "load_kw",
    "kW",
    "load, usual load, usual load kw, typical load, typical load kw, average load, "
    "average load kw, avg load, avg load kw, mean load, mean load kw, average kw, avg kw, mean kw",
).optional()

INTERVAL_END = Column(
    "interval_end",
    "stamp",
    synonyms=_names("interval end*, period end*, end time, end date time, end*, *ending, *end"),
)
TIME = Column(
    "time",
    "stamp",
    synonyms=_names(
        "interval start*, period start*, start time, start date time, start, timestamp, "
        "date time, tstp, ts, reading time, read time, reading date time, local time*, start*, "
        "hour beginning, *time period, *timestamp, *date time, from, date, day, reading date, "
        "read date, interval, period"
    ),
)
KWH = _amount(
    "kwh",
    "kWh",
    "energy kwh, usage kwh, consumption kwh, import kwh, *kwh*, *kilowatt hours*, usage, "
    "consumption, energy, use, reading, value",
    _amount("wh", "Wh", "*wh*, *watt hours*"),
    _amount("kw", "kW", "*kw*"),
)
UNIT = Column("unit", "text", synonyms=_names("units, uom, unit of measure")).optional()
TEMPERATURE_C = replace(
    _amount(
        "temperature_c",
        "°C",
        "temp c, *temperature c, *celsius*, *deg c, temperature, temp, air temperature, "
        "outdoor temperature, temperature 2m, t",
        replace(
            _amount("temperature_f", "°F", "temp f, *temperature f, *fahrenheit*, *deg f"),
            limits=(-130, 140),
        ),
    ),
    limits=(-90, 60),
)
HOLIDAY = Column("holiday", "date", synonyms=_names("date, *date*, day, *holiday*, *holidays*, *"))
