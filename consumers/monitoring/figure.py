"""One metric, before it has the prefix and the labels that all of them share."""

from collections.abc import Mapping
from dataclasses import dataclass


@dataclass(frozen=True)
class Figure:
    name: str
    help: str
    value: float | Mapping[str, float] | None
    label: str = ""  # The label's name, where the value is a mapping.
