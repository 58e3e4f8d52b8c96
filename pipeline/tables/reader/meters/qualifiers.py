"""What a row's other cells say of it: that it does not count, or which channel it belongs to."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import polars as pl

from crb.pipeline.tables.channels import CHANNEL_HEADER, METER_HEADER, Channel, channel_of
from crb.pipeline.tables.flags import QUALITY, Flag
from crb.pipeline.tables.reader.layout.matching import ACCOUNT_HEADER, FEW_LABELS, STATION_HEADER
from crb.pipeline.tables.reader.layout.positions import Found
from crb.pipeline.tables.reader.sheet import Sheet, by_row
from crb.pipeline.tables.wording import counted, option, phrase, some

_MOST_LABELS = 10_000  # A column with more holds free text or ids, and no status.


@dataclass
class Qualifiers:
    """Interprets a sheet's further columns, and records which were used so as to list the rest."""

    sheet: Sheet
    used: dict[Found, str] = field(default_factory=dict)  # -> what for

    def __post_init__(self) -> None:
        found = [each for each in self.sheet.layout.found if each.column.kind == "qualifier"]
        self._spelled = {each: self.sheet.spellings(each) for each in found}

    def labels(self, found: Found) -> list[str]:
        return self._spelled[found][0].drop_nulls().unique(maintain_order=True).to_list()

    def flagged(
        self, flag: Flag, notes: list[str], readings: pl.Series | None = None
    ) -> pl.Series | None:
        """The rows on which any column raises the flag, or None if there are none.

        With `readings`, so does a rare status that stands only beside zeros, in any language.
        """
        rows = None
        for found, (texts, codes) in self._spelled.items():
            if len(texts) > _MOST_LABELS and not flag.is_header(found.label):
                continue
            raised = pl.Series([bool(text) and flag.is_raised(found.label, text) for text in texts])
            if flag.is_header(found.label) or set(self.labels(found)) == {"actual"}:
                self.used.setdefault(found, "status")
            by_blank = flag.is_raised_by_blank(found.label, self.labels(found))
            if by_blank:
                raised |= texts.is_null()
            elif not raised.any() and readings is not None and found not in self.used:
                raised = self._marks_zeros(found, readings)
            if not (by_blank or raised.any()):
                continue
            if not (own := by_row(raised, codes).fill_null(by_blank)).any():
                continue
            self.used[found] = flag.meaning
            labels = texts.filter(raised).drop_nulls().unique().sort()
            shown = some([repr(text[:30]) for text in labels], 3) or "empty"
            notes.append(
                f"{self.sheet.origins.summary()}: took {counted(int(own.sum()), 'row')} as "
                f"{flag.meaning}, where "
                f"{found.label!r} is {shown}. If not, give "
                + option("--column", "ignore", found.label)
            )
            rows = own if rows is None else rows | own
        return rows

    def _marks_zeros(self, found: Found, readings: pl.Series) -> pl.Series:
        texts, codes = self._spelled[found]
        marks = []
        if QUALITY.search(phrase(found.label)) and (len(texts) > 1 or codes.has_nulls()):
            rows = pl.DataFrame({"code": codes, "kwh": readings}).drop_nulls()
            is_mark = (pl.col("kwh") == 0).all() & (pl.len() < len(readings) / 4)
            marks = rows.group_by("code").agg(is_mark).filter("kwh")["code"].to_list()
        return pl.int_range(len(texts), eager=True).is_in(marks) & texts.is_not_null()

    def channels(self, exports: Sequence[str]) -> dict[str, pl.Series]:
        """Return those of `flow`, `circuit`, `tariff`, `meter` and `account` that the file gives.

        `exports` are what --column export gives, where HEADER=LABEL marks rows.
        """
        columns: dict[str, pl.Series] = {}

        def add(name: str, found: Found, labels: list[str | None] | pl.Series) -> None:
            own = by_row(
                pl.Series(labels, dtype=pl.String).cast(pl.Categorical), self._spelled[found][1]
            )
            columns[name] = columns[name].fill_null(own) if name in columns else own
            self.used.setdefault(found, name)

        for found, (texts, _) in self._spelled.items():
            header = phrase(found.label)
            pairs = (each.lower().rpartition("=") for each in exports)
            if labels := {label for name, _, label in pairs if name and phrase(name) == header}:
                add(
                    "flow",
                    found,
                    ["export" if str(each).lower() in labels else None for each in texts],
                )
            elif found.column.name == "#meter" or METER_HEADER.fullmatch(header):
                if "meter" not in columns:
                    add("meter", found, _as_ids(texts))
            elif ACCOUNT_HEADER.fullmatch(header):
                if "account" not in columns:
                    add("account", found, _as_ids(texts))
            elif len(texts) <= _MOST_LABELS:
                channels = [channel_of(text) if text else Channel() for text in texts]
                flows = {channel.flow for channel in channels}
                has_exports = "export" in flows and len(texts) <= FEW_LABELS
                if CHANNEL_HEADER.fullmatch(header) or has_exports:
                    for name in ("flow", "circuit", "tariff"):
                        if any(said := [getattr(each, name) or None for each in channels]):
                            add(name, found, said)
        return columns

    def stations(self, notes: list[str]) -> None:
        for found in self._spelled:
            if STATION_HEADER.search(phrase(found.label)) and len(names := self.labels(found)) > 1:
                notes.append(
                    f"{self.sheet.origins.summary()}: averaged the weather over {len(names)} "
                    f"stations ({some([repr(name[:30]) for name in names], 4)}). To use one, give "
                    + option("--only", found.label, names[0])
                )
                self.used[found] = "station"
                return


def _as_ids(texts: pl.Series) -> pl.Series:
    return texts.str.replace(r"""^="(.+)"$|^'(\d+)$""", "$1$2").str.replace_all(
        r"[\x00-\x1f\x7f]", " "
    )
