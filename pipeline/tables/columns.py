"""The columns that commands read, and the other names that people give them."""

from dataclasses import dataclass, replace
from typing import Literal

from crb.pipeline.tables import flags, units
from crb.pipeline.tables.flags import Flag
from crb.pipeline.tables.units import Unit
from crb.schemas.fields import MAX_KWH, MAX_ZONES

# A `stamp` is the time of a reading in a regular series, and a `date` is a day with no zone.
# A `feature` is whichever of text, number and boolean its cells show. A `qualifier` is a further
# column that may say something of its row, and a `flag` is true where any qualifier raises it.
# An `other` column is handed to the caller as text, for the caller to interpret.
Kind = Literal[
    "text", "number", "boolean", "time", "stamp", "date", "feature", "qualifier", "flag", "other"
]


@dataclass(frozen=True)
class Column:
    """A column that a command reads: its kind, its limits, and the headers that stand for it.

    Headers match whatever their case, spaces and punctuation. An earlier synonym wins.
    """

    name: str
    kind: Kind
    required: bool = True
    may_be_empty: bool = False
    synonyms: tuple[str, ...] = ()  # `*` stands for any words
    limits: tuple[float, float] = (-float("inf"), float("inf"))
    unit: Unit | None = None  # into which numbers are converted
    # Further names for --column, each with the unit that holds if the file states none.
    aliases: tuple[tuple[str, Unit | None], ...] = ()
    excludes: str = ""  # a pattern's alternatives: words that rule a header out
    takes_power: bool = False  # energy and power both pass, and `is_power` tells them apart
    counts: str = ""  # what a number with no unit counts, if a unit or currency must be refused
    may_be_never: bool = False  # a date such as 9999-12-31 is read as an empty cell
    lenient: bool = False  # what cannot be read is left out with a note, and stops nothing
    flag: Flag | None = None
    most_labels: int = 1  # that one cell may list

    def optional(self) -> "Column":
        """The same column, for a table that may lack it or leave its cells empty."""
        return replace(self, required=False, may_be_empty=True)

    @property
    def names(self) -> tuple[str, ...]:
        """Every name by which --column may point to it."""
        return (self.name, *(name for name, _ in self.aliases))


def _names(text: str) -> tuple[str, ...]:
    return tuple(text.split(", "))


def _amount(name: str, unit: Unit, synonyms: str) -> Column:
    return Column(name, "number", True, True, _names(synonyms), (-MAX_KWH, MAX_KWH), unit)


def _flag(name: str, flag: Flag) -> Column:
    return Column(name, "flag", flag=flag).optional()


_WHEN = "timestamp, date time, time, tstp, ts, date, day"
# The same in French, German, Dutch, Spanish, Italian and the Nordic languages.
START_WORDS = "debut, beginn, von, van, inicio, desde, inizio, fra, fran, alku"
END_WORDS = "fin, ende, bis, tot, eind, einde, hasta, fine, til, till, slutt, slut, loppu"
DATE_WORDS = "datum, fecha, data, dato, jour, tag"
CLOCK_WORDS = "uhrzeit, zeit, heure, hora, ora, tijd, tid, stunde, uur"


def _around(words: str) -> str:
    return ", ".join(f"*{word}*" for word in _names(words))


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
        "esiid, id, esi id, mprn, prm, identifiant prm, pdl, cups, ean, ean code, pod, zahlpunkt, "
        "metering point, metering point id, usage point id, service point, service account, "
        "service account id, service agreement id, account no, customer no, meter no, premise, "
        "meter serial number, meter serial, serial number, kundennummer, zahlernummer, "
        "acct id, acct, acct no, acct number, cust id, "
        "icp, zahler, compteur, contador, kunde, klant, cliente, anlaggnings id, malepunkt id"
    ),
)
START = Column(
    "start",
    "time",
    synonyms=_names(
        "start time, start date time, starts at, start at, starts, event start, event start time, "
        f"begin, from, start date, event date, {_WHEN}, start hour, hour start, dtstart, "
        f"first hour*, settlement date, delivery date, "
        f"*start*, *begin*, from*, {_around(START_WORDS)}, startzeit, starttijd, starttid, "
        f"{DATE_WORDS}"
    ),
)
END = Column(
    "end",
    "time",
    synonyms=_names(
        "end time, end date time, ends at, end at, ends, event end, event end time, finish, stop, "
        "until, to, end date, end hour, hour end, dtend, last hour ending, "
        "*end*, *stop*, *finish*, "
        f"until*, to date, to time, to hour, to*, through, thru, {_around(END_WORDS)}"
    ),
)
END = replace(END, aliases=(("duration", None), ("overnight_end", None)))
DURATION = Column(
    "duration",
    "number",
    synonyms=_names(
        "*duration*, length*, event length*, hours, hrs, minutes, mins, event hours, "
        "number of hours, dur*, periods, intervals, dauer*, duree*, duracion*, duur*, durata*, "
        "duracao*, varighet*, varighed*, langd*, kesto*, len*, *length*, hours called, "
        "hours dispatched, total hours, no of hours, num hours, event minutes, stunden, "
        "heures, horas"
    ),
)
ANNOUNCED_AT = Column(
    "announced_at", "time", synonyms=_names("announced, announcement, notified at, notified")
)
OBSERVED_AT = Column("observed_at", "time", synonyms=_names(f"observed, {_WHEN}"))
# A plain `date` or `time` beside an event is more likely the event's.
OUTCOME_OBSERVED_AT = replace(OBSERVED_AT, synonyms=("observed",)).optional()
CONTEXT = Column("context", "text", synonyms=_names("context label"))
BUDGET = Column(
    "budget",
    "number",
    synonyms=_names(
        "signal budget, budget signals, max signals, max users, max customers, max participants"
    ),
    limits=(0, 1e9),
    counts="signals",
)
REVISION = Column(
    "revision", "number", synonyms=_names("revision number, rev"), limits=(0, 1e9)
).optional()
TARGET_KW = replace(
    _amount(
        "target_kw",
        units.KW,
        "target, target reduction, reduction target, requested reduction, required kw, "
        "kw required, requirement kw, kw requirement, requested kw, kw requested, kw target, "
        "required reduction, reduction required, reduction requested, needed kw, kw needed",
    ).optional(),
    takes_power=True,
)
CONFIDENCE = Column(
    "confidence", "number", synonyms=_names("confidence level"), limits=(0, 1)
).optional()
ZONE = Column(
    "zone", "text", synonyms=_names("zone id, zone name, load zone, grid zone, network zone")
).optional()
# A lone `zone` beside an event may be that of its times, so `announcements` looks at its cells.
ZONES = Column("zones", "text", synonyms=("zone ids",), most_labels=MAX_ZONES).optional()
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
    units.KWH,
    "kwh reduction, load reduction kwh, reduced kwh, saved kwh, savings kwh, kwh saved, "
    "reduction, load reduction",
)
PROPENSITY = Column(
    "propensity",
    "number",
    synonyms=_names("propensity score, selection probability, probability"),
    limits=(0, 1),
)
BASELINE_BIAS_KWH = _amount("baseline_bias_kwh", units.KWH, "baseline bias")
BASELINE_NOISE_KWH = replace(
    _amount("baseline_noise_kwh", units.KWH, "baseline noise"), limits=(0, MAX_KWH)
)
LOAD_KW = replace(
    _amount(
        "load_kw",
        units.KW,
        "load, usual load, usual load kw, typical load, typical load kw, average load, average "
        "load kw, avg load, avg load kw, mean load, mean load kw, average kw, avg kw, mean kw",
    ).optional(),
    lenient=True,
)

TIME = Column(
    "time",
    "stamp",
    synonyms=_names(
        "interval start*, period start*, start time, start date time, start, timestamp, "
        "date time, tstp, ts, reading time, read time, reading date time, local time*, start*, "
        "hour beginning, *time period, *timestamp, *date time, from, *start*, *beginning*, *from*, "
        f"{_around(START_WORDS)}, interval end*, period end*, end time, end date time, end*, "
        f"*ending, *end, *to, until*, {_around(END_WORDS)}, date, day, reading date, read date, "
        "interval start, interval end, interval ending, period end, period ending, "
        "settlement date, interval, period, valid, dt, read at, horodate, horodatage, "
        "zeitstempel, zeitpunkt, "
        f"*timestamp*, *time*, *date*, {_around(DATE_WORDS)}, {CLOCK_WORDS}"
    ),
    aliases=(("interval_start", None), ("interval_end", None)),
    excludes=r"revis\w*|creat\w*|updat\w*|modif\w*|insert\w*|load(?:ed)?|bill\w*|zone|install\w*",
)
KWH = replace(
    _amount(
        "kwh",
        units.KWH,
        "energy, usage, consumption, import, use, electricity, electric, "
        "volume, quantity, verbrauch, consommation, "
        "consumo, verbruik, forbruk, forbrug, forbrukning, kulutus, energie, energia, *usage*, "
        "*consumption*, value, reading, *value, valeur, wert, messwert, valor, waarde, *reading",
    ),
    aliases=(
        *(("wh", units.WH), ("mwh", units.MWH), ("w", units.W), ("kw", units.KW)),
        *(("mw", units.MW), ("export", None), ("meter", None)),
    ),
    excludes=r"price|cost|charges?|amount due|credit|co2|carbon|emissions?|forecast|baseline"
    r"|average daily|capacity|contract\w*|limit|type|flag|quality|status|unit|units|date|time",
    takes_power=True,
)
TEMPERATURE_C = replace(
    _amount(
        "temperature_c",
        units.CELSIUS,
        "temp c, *temperature c, temperature, temp, air temperature, outdoor temperature, "
        "temperature 2m, t, *dry bulb*, *drybulb*, *air temp*, *mean temp*, *avg temp*, tavg, t2m, "
        "*temperature*, *temp*, *temperatur*, lufttemperatur*, aussentemperatur*, "
        "buitentemperatuur*, utetemperatur*, *temperatura*, *temperatuur*, *c",
    ),
    limits=(-90, 60),
    aliases=(("temperature_f", units.FAHRENHEIT),),
    excludes=r"dew\w*|dwp\w*|feels?\w*|apparent|wet\w*|soil|ground|water|sea|indoor|inside|chill"
    r"|index|humidex|flag|quality|taupunkt\w*|rosee|max\w*|min\w*|hi|high|low|^in",
)
HOLIDAY = Column("holiday", "date", synonyms=_names("date, *date*, day, *holiday*, *holidays*, *"))

CANCELLED = _flag("is_cancelled", flags.CANCELLED)
NOT_SIGNALLED = _flag("is_not_signalled", flags.NOT_SIGNALLED)
MISSING_VALUE = _flag("is_missing", flags.MISSING_VALUE)
MISSING_OUTCOME = _flag("is_missing", flags.MISSING_OUTCOME)
ESTIMATED = _flag("is_estimated", flags.ESTIMATED)
