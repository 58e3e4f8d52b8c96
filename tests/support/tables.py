"""Small files for the reader's tests."""

from datetime import UTC, datetime

from crb.pipeline.tables import columns
from crb.pipeline.tables.read_options import ReadOptions
from crb.pipeline.tables.table import read_table

OUTCOMES = (columns.USER_ID, columns.START, columns.SIGNALLED, columns.REDUCTION_KWH)
METERS = (columns.USER_ID.optional(), columns.TIME, columns.KWH)


def utc(*parts):
    return datetime(*parts, tzinfo=UTC)


def read(folder, content, wanted=OUTCOMES, *, features=False, **options):
    """Saves text or bytes as table.csv, and reads it."""
    path = folder / "table.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_table(path, wanted, ReadOptions(**options), features=features)


def read_column(folder, column, cells, separator="\t", **options):
    """The values of one column, saved beside a row number."""
    lines = [f"{number}{separator}{cell}" for number, cell in enumerate(cells)]
    text = "\n".join([f"number{separator}{column.name}", *lines])
    return read(folder, text, [column], **options).frame[column.name].to_list()
