"""Field types and limits that messages and the program file share."""

from datetime import UTC, datetime, timedelta
from typing import Annotated

from pydantic import AfterValidator, AwareDatetime, Field, TypeAdapter, ValidationError

from crb.schemas.errors import InputError, describe

MAX_RECORD_BYTES = 1_000_000
MAX_ID_LENGTH = 256
MAX_CONTEXTS = 64
MAX_STATES = 64
MAX_FEATURES = 64
MAX_KWH = 1e12

SECOND_US = 1_000_000
HOUR_US = 3600 * SECOND_US
DAY_US = 24 * HOUR_US

_UNIX_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)


def to_micros(moment: datetime) -> int:
    """Microseconds since 1970, which is how arrays hold time."""
    return (moment - _UNIX_EPOCH) // _MICROSECOND


def from_micros(micros: int) -> datetime:
    return _UNIX_EPOCH + timedelta(microseconds=int(micros))


def _count_or_share(budget: float) -> float:
    if budget >= 1 and budget != int(budget):
        raise ValueError("a budget is a whole count, or a share below 1")
    return budget


def budget_count(budget: float, users: int) -> int:
    """The signals that a budget pays for. A share is rounded down, so it is never passed.

    >>> budget_count(8, 34), budget_count(0.29, 100), budget_count(0.2, 34)
    (8, 29, 6)
    """
    return int(budget) if budget >= 1 else int(budget * users * (1 + 1e-12))


Id = Annotated[str, Field(min_length=1, max_length=MAX_ID_LENGTH, pattern=r"^[^\x00-\x1f\x7f]*$")]
Time = Annotated[AwareDatetime, Field(ge=_UNIX_EPOCH, lt=datetime(2200, 1, 1, tzinfo=UTC))]
Number = Annotated[float, Field(allow_inf_nan=False)]
Kwh = Annotated[float, Field(allow_inf_nan=False, ge=-MAX_KWH, le=MAX_KWH)]
Probability = Annotated[float, Field(ge=0, le=1)]
Budget = Annotated[float, Field(ge=0, le=1e9), AfterValidator(_count_or_share)]


def checked_budget(value: object) -> float:
    try:
        budget: float = TypeAdapter(Budget).validate_python(value)
    except ValidationError as error:
        raise InputError(f"a budget of {value}: {describe(error)}") from None
    return budget
