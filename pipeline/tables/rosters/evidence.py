"""What the further columns of a customer list say about each row's enrollment."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field

import polars as pl

from crb.pipeline.tables.flags import LEFT, NO, YES
from crb.pipeline.tables.read_options import ReadOptions
from crb.pipeline.tables.reader.layout.head import MISSING, SAMPLE_ROWS
from crb.pipeline.tables.rosters.dates import read_dates
from crb.pipeline.tables.rosters.roles import Role, means_enrolled, role_of
from crb.pipeline.tables.table import Table
from crb.pipeline.tables.users import holds_dates
from crb.pipeline.tables.wording import counted, option, some, squeezed
from crb.schemas.errors import InputError

OPTIONS = ("left", "enrolled")  # the names for --column that only a customer list has
_MOST_LABELS = 10_000  # A column with more holds free text or ids, and no status.
_DATED: tuple[Role, ...] = ("joined", "since", "updated", "away_from", "away_until")


@dataclass(frozen=True)
class Doubt:
    """Cells that may mean that their users have left. It matters only for users who would stay."""

    header: str
    rows: pl.Series
    problem: str  # and the option that settles it
    is_settled_by_date: bool = False  # a date of leaving on the row explains the cell


@dataclass
class RosterEvidence:
    """The readings of all columns. Each series and frame has a row for each of the table's."""

    has_left: list[pl.Series] = field(default_factory=list)
    dates: list[tuple[Role, str, pl.DataFrame]] = field(default_factory=list)  # with the header
    doubts: list[Doubt] = field(default_factory=list)
    used: set[str] = field(default_factory=set)  # headers, which are then no features


def gather_evidence(
    table: Table, options: ReadOptions, zone: str, notes: list[str]
) -> RosterEvidence:
    """Interpret each of `table.others` by its header and its cells, or as --column says."""
    reader = _EvidenceReader(table, zone, notes)
    left = {squeezed(header) for header in options.headers("left")}
    enrolled: dict[str, set[str]] = {}
    for header, _, label in (each.partition("=") for each in options.headers("enrolled")):
        enrolled.setdefault(squeezed(header), set()).add(label.strip().lower())
    known = {squeezed(header) for each in table.interpretations for header in each.header}
    for given in (*options.headers("left"), *options.headers("enrolled")):
        if squeezed(header := given.partition("=")[0]) not in known:
            raise InputError(f"--column: no file has a column {header!r}")
    # Whoever picks rows by a column, or gives it a feature's name, has seen what it holds.
    seen = {*map(squeezed, options.only), *map(squeezed, options.headers(*options.columns))}

    for header, cells in table.others.items():
        key = squeezed(header)
        if key in enrolled:
            is_listed = cells.fill_null("").str.to_lowercase().is_in(enrolled[key])
            if "yes" in enrolled[key]:  # Under a header such as "Opted in", a date is a yes.
                is_listed |= _is_date(read_dates(cells, zone))
            reader.take_as_left(header, cells, ~is_listed)
        else:
            cells = cells.set(cells.str.to_lowercase().is_in(MISSING).fill_null(False), None)
            reader.read(header, cells, "left" if key in left else role_of(header), key in left)
    reader.found.doubts = [
        doubt for doubt in reader.found.doubts if squeezed(doubt.header) not in seen
    ]
    return reader.found


@dataclass
class _EvidenceReader:
    table: Table
    zone: str
    notes: list[str]
    found: RosterEvidence = field(default_factory=RosterEvidence)

    def read(self, header: str, cells: pl.Series, role: Role, is_given: bool) -> None:
        if role == "left":
            self._read_leaving(header, cells, is_given)
        elif role in _DATED or role == "consent" or _may_be_dates(cells):
            self._read_dated(header, cells, role)
        else:
            self._read_labels(header, cells, role)

    def take_as_left(self, header: str, cells: pl.Series, rows: pl.Series) -> None:
        self.found.used.add(header)
        if rows.any():
            self.found.has_left.append(rows)
            labels = cells.filter(rows).fill_null("").unique().sort()
            self.notes.append(
                f"{self.table.origins.summary()}: took {counted(int(rows.sum()), 'row')} as "
                f"{LEFT.meaning}, "
                f"where {header!r} is {some([repr(each[:30]) for each in labels], 3)}. If not, "
                f"give {option('--column', 'ignore', header)}"
            )

    def _read_leaving(self, header: str, cells: pl.Series, is_given: bool) -> None:
        """Read a column such as "Move-out date" or "Opted out", which holds dates, yes or no."""
        dates = read_dates(cells, self.zone)
        is_date = _is_date(dates)
        is_yes = _labelled(
            cells, lambda cell: cell.lower() in YES or LEFT.is_raised("status", cell)
        )
        is_no = _labelled(cells, lambda cell: cell.lower() in NO or means_enrolled(cell))
        is_unread = cells.is_not_null() & ~(is_date | dates["is_never"] | is_yes | is_no)
        self.take_as_left(header, cells, is_yes | (is_unread & is_given))
        advice = f"To take every such cell for a yes, give {option('--column', 'left', header)}"
        self._doubt(header, is_unread, f"is not a date, yes or no. {advice}")
        if is_date.any():
            self.found.dates.append(("left", header, dates))
            self.notes.append(
                f"{self.table.origins.summary()}: took {header!r} for the date of leaving, in "
                f"{counted(int(is_date.sum()), 'row')}. "
                f"If not, give {option('--column', 'ignore', header)}"
            )

    def _read_dated(self, header: str, cells: pl.Series, role: Role) -> None:
        if role == "unrelated":
            return
        dates = read_dates(cells, self.zone)
        is_date = _is_date(dates)
        is_text = cells.is_not_null() & ~is_date & ~dates["is_never"]
        if not is_date.any() and role not in ("away_from", "away_until"):
            self._read_labels(header, cells, role)
            return
        if role in ("away_from", "away_until"):
            self._doubt(header, is_text, "is not a date. Correct it")
            self.take_as_left(header, cells, dates["is_never"] & (role == "away_until"))
        elif role in ("consent", "status"):
            self._read_labels(
                header, cells.set(is_date, "yes").set(dates["is_never"], None), "consent"
            )
            role = "joined"
        elif role not in _DATED:
            # Dates of leaving are recognised in any language by having passed for only some users.
            is_past = dates["day-first"] < self.table.frame["observed_at"]
            if role == "maybe_left" or not is_date.all() or is_past.drop_nulls().n_unique() > 1:
                advice = option("--column", "left", header)
                self._doubt(header, is_date, f"may be a date of leaving. If so, give {advice}")
            role = "unknown"
        self.found.dates.append((role, header, dates))
        self.found.used |= {header} if role in _DATED else set()

    def _read_labels(self, header: str, cells: pl.Series, role: Role) -> None:
        if cells.n_unique() > _MOST_LABELS and role not in ("status", "consent"):
            return
        is_asked = role in ("status", "consent")
        is_out = _labelled(
            cells, lambda cell: LEFT.is_raised("status" if is_asked else header, cell)
        )
        is_in = _labelled(cells, means_enrolled)
        is_yes = _labelled(cells, lambda cell: cell.lower() in YES)
        is_no = _labelled(cells, lambda cell: cell.lower() in NO)
        if role in ("consent", "joined") or (is_asked and _are_answers(cells)):
            is_in, is_out = is_in | is_yes, is_out | is_no
        if is_asked or is_out.any():
            self.take_as_left(header, cells, is_out)

        if is_asked:
            # A list that marks only those who left leaves the others' cells empty.
            is_open = ~(is_in | is_out) & (cells.is_not_null() | bool(is_in.any()))
        elif role == "maybe_consent" and (is_yes | is_no).any() and _are_answers(cells, "01"):
            is_in, is_open = is_yes, ~is_yes
        elif role == "maybe_status" and _are_codes(header, cells):
            is_open = cells.is_not_null()
        elif role == "unrelated" or not (is_in.any() or role == "maybe_left"):
            return
        else:
            is_open = _labelled(cells, lambda cell: LEFT.is_raised("status", cell)) & ~is_out
        if role == "maybe_left":
            is_yes &= _are_answers(cells, "01")
            if re.search("reason|cause|grund|motif", squeezed(header)):
                is_yes = cells.is_not_null()
            problem = (
                f"may mean that the user left. If so, give {option('--column', 'left', header)}"
            )
            self._doubt(header, is_open | is_yes, problem, is_settled_by_date=True)
        elif is_open.any():
            counts = cells.fill_null("").alias("label").value_counts().sort("label")
            labels = some(
                [f"{label[:30]!r} ({count:,})" for label, count in counts.head(13).rows()]
            )
            staying = cells.filter(is_in).unique().sort().head(6)
            staying = staying if len(staying) else cells.drop_nulls().mode().sort().head(1)
            advice = " ".join(option("--column", "enrolled", f"{header}={x}") for x in staying)
            self._doubt(
                header,
                is_open,
                f"does not say whether the user may be signalled. The column has {labels}. Name "
                f"each label of those who may be, and all others leave. For example: {advice}",
            )

    def _doubt(
        self, header: str, rows: pl.Series, problem: str, is_settled_by_date: bool = False
    ) -> None:
        if rows.any():
            advice = f"If the column has no say, give {option('--column', 'ignore', header)}"
            self.found.doubts.append(
                Doubt(header, rows, f"{problem}. {advice}", is_settled_by_date)
            )


def _labelled(cells: pl.Series, test: Callable[[str], bool]) -> pl.Series:
    """Return which cells pass a test, which is run once for each distinct label."""
    passing = [label for label in cells.drop_nulls().unique() if test(label)]
    return cells.is_in(passing).fill_null(False)


def _are_answers(cells: pl.Series, digits: str = "") -> bool:
    """Return whether every filled cell is a yes or a no. As a status, 1 or F may be a code."""
    answers = {"yes", "no", "y", "n", "true", "false", "x", *digits}
    return set(cells.drop_nulls().str.to_lowercase().unique()) <= answers


def _are_codes(header: str, cells: pl.Series) -> bool:
    """Return whether a column holds several short codes. Under "State", two letters are a place."""
    longest = 1 if squeezed(header) == "state" else 3
    return cells.drop_nulls().n_unique() > 1 and (cells.str.len_chars() <= longest).all()


def _may_be_dates(cells: pl.Series) -> bool:
    first = cells.drop_nulls().head(SAMPLE_ROWS)
    are_compact = first.str.contains(r"^(?:19|20|99)\d\d[01]\d[0-3]\d$").all()
    return holds_dates(cells) or bool(len(first) and are_compact)


def _is_date(dates: pl.DataFrame) -> pl.Series:
    return dates["day-first"].is_not_null() | dates["month-first"].is_not_null()
