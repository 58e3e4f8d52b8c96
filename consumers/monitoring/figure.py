"""One metric, before it has the prefix and the labels that all of them share."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Protocol, runtime_checkable


@dataclass(frozen=True)
class Figure:
    name: str
    help: str
    value: float | Mapping[str, float] | None
    label: str = ""  # The label's name, where the value is a mapping.


@runtime_checkable
class HasFigures(Protocol):
    """A worker with no engine, which gives its own metrics. Another thread asks for them."""

    def figures(self) -> Iterator[Figure]: ...
