"""Users' features as the columns of an additive model.

A number gets a straight line, on a log scale if it is positive and skewed, and a piecewise linear
departure from that line. A label gets a column for each value. Each such block of columns has its
own prior variance, estimated from the data (automatic relevance determination), so that a feature
that says nothing shrinks away.
"""

from dataclasses import dataclass
from typing import Literal, Self

import numpy as np

from crb.pipeline.arrays import UNKNOWN, Floats, Ints
from crb.pipeline.learning import constants
from crb.pipeline.learning.feature_terms import on_scale
from crb.pipeline.learning.pooled.ridge import Ridge
from crb.pipeline.records.features import LOAD_KW, UserFeatures
from crb.schemas.model_terms import FeatureTerm

_MOST_LABELS = 512  # Over all features.


@dataclass(frozen=True)
class _Basis:
    name: str
    scale: Literal["linear", "log", "label"]
    knots: Floats  # [K]
    table: Floats  # [K + 1, p], the columns at each knot and then for a gap
    columns: Floats  # [n, p]
    ridge: Ridge


@dataclass(frozen=True)
class FeatureDesign:
    """A design matrix of users' features, whose columns are centred. It has no intercept."""

    matrix: Floats  # [n, P]
    _bases: list[_Basis]

    @classmethod
    def of(cls, features: UserFeatures, users: int, *, plain: bool = False) -> Self:
        """Build the design matrix. A `plain` one has no curves, and no feature with many labels."""
        room = _MOST_LABELS // max(len(features.labels), 1)
        found = [_number_basis(*each, plain) for each in features.numbers.items()]
        found += [_label_basis(*each, room) for each in features.labels.items()]
        bases = [
            each
            for each in found
            if each and not (plain and len(each.knots) > constants.FEW_LABELS)
        ]
        return cls(np.hstack([np.empty((users, 0)), *(each.columns for each in bases)]), bases)

    def ridge(self, load_exponent: float = 0.0, wider: float = 1.0) -> Ridge:
        """Return the coefficients' prior, in which `load_kw` comes with `load_exponent`."""
        parts = [Ridge.of(np.empty(0), np.empty(0))]
        for each in self._bases:
            means, sds = each.ridge.prior_means * load_exponent, wider * each.ridge.guesses**0.5
            parts.append(Ridge.of(means, sds, each.ridge.blocks))
        return Ridge.joined(*parts)

    def terms(self, coefficients: Floats) -> list[FeatureTerm]:
        ends = np.cumsum([each.table.shape[1] for each in self._bases], dtype=int)
        return [
            FeatureTerm(
                name=each.name,
                scale=each.scale,
                knots=each.knots.tolist(),
                values=(each.table @ own).tolist(),
            )
            for each, own in zip(self._bases, np.split(coefficients, ends), strict=False)
        ]


def _number_basis(name: str, numbers: Floats, plain: bool) -> _Basis | None:
    known = ~np.isnan(numbers)
    is_load = name == LOAD_KW
    usable = numbers[numbers > 0] if is_load else numbers[known]
    if len(usable) < 2:
        return None
    low, middle, high = np.quantile(usable.astype(float), [0.05, 0.5, 0.95])
    skewed = usable.min() > 0 and high - middle > 1.3 * (middle - low)
    scale: Literal["linear", "log"] = "log" if is_load or skewed else "linear"
    quantiles = (*constants.KNOT_QUANTILES[:-1], 1.0) if is_load else constants.KNOT_QUANTILES
    knots = np.unique(np.quantile(on_scale(usable, scale), quantiles, method="nearest"))
    if len(knots) < 2:
        knots = np.unique(on_scale(usable, scale))[[0, -1]]  # One value is rare, or there is one.
    if knots[0] == knots[-1]:
        return None
    if plain:
        knots = knots[[0, -1]]
    given = on_scale(numbers[known], scale)
    hats = np.column_stack([np.interp(given, knots, unit) for unit in np.eye(len(knots))])
    # Load keeps its own scale, so that its coefficient is an exponent.
    spread = 1.0 if is_load else float(np.std(hats @ knots))
    blocks = [
        (knots[:, None] / spread, constants.LOAD_EXPONENT_SD if is_load else constants.LINE_SD)
    ]
    if len(knots) > 2:
        blocks.append((np.eye(len(knots)), constants.CURVE_SD))
    table = np.hstack([columns for columns, _ in blocks])
    table = np.vstack([table - hats.mean(axis=0) @ table, np.zeros(table.shape[1])])
    if not known.all():
        blocks.append(
            (np.append(np.zeros(len(knots)), 1)[:, None] - (~known).mean(), constants.LABEL_SD)
        )
        table = np.hstack([table, blocks[-1][0]])
    columns = np.tile(table[-1], (len(numbers), 1))
    columns[known] = hats @ table[:-1]
    block = np.repeat(np.arange(len(blocks)), [each.shape[1] for each, _ in blocks])
    means = np.eye(len(block))[0] * is_load
    ridge = Ridge.of(means, np.array([sd for _, sd in blocks]), block)
    return _Basis(name, scale, knots, table, columns, ridge)


def _label_basis(name: str, codes: Ints, room: int) -> _Basis | None:
    """Return centred indicator columns for a feature's commonest labels, or None if none helps.

    A label that only one user has tells nothing about anyone else.
    """
    labels, counts = np.unique(codes[codes != UNKNOWN], return_counts=True)
    common = np.argsort(-counts, kind="stable")[:room]
    knots = np.sort(labels[common[(counts[common] > 1) & (counts[common] < len(codes))]])
    if not len(knots):
        return None
    columns = (codes[:, None] == knots).astype(float)
    shares = columns.mean(axis=0)
    table = np.eye(len(knots) + 1, len(knots)) - shares
    ridge = Ridge.of(
        np.zeros(len(knots)), np.array([constants.LABEL_SD]), np.zeros(len(knots), int)
    )
    return _Basis(name, "label", knots.astype(float), table, columns - shares, ridge)
