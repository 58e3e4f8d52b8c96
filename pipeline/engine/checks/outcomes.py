"""Finds the events whose outcomes, taken as a whole, are implausible.

Each event's `Profile` is compared with the median profile of all the events that the learner
remembers. A difference must be large in itself, and also against both its sampling error and the
events' own scatter, which is estimated by the median absolute deviation. So the verdicts depend on
the set of outcomes alone, and an event can be cleared or held out as later ones come in.

Three events in a row with the same finding show a lasting change, and are learned from after all.
That does not apply to a gross finding, which no change in the users could explain.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, groupby

import numpy as np

from crb.pipeline.arrays import Floats, Ints
from crb.pipeline.engine.checks.profile import LEAST_FOR_SCALE, Profile
from crb.schemas.doubts import HoldReason

_EVENTS_OF_A_LASTING_CHANGE = 3
_EVENTS_FOR_SCATTER = 5
_MAD_TO_SD = 1.4826

# Tuned so that steady seasons pass; benchmarks/outcome_checks.py measures how often they do not.
_SCALE_FACTOR = 2.5
_SIGNALLED_SCALE_FACTOR = 6.0  # The response differs more between events than the noise does.
# Downwards the factors are wider, since a night's errors are far smaller than an evening's.
_DOWN_FACTOR, _SIGNALLED_DOWN_FACTOR = 8.0, 12.0
_ALIKE_FACTOR = 2.0
_TAIL_FACTOR = 30.0
_GROSS_FACTOR = 100.0
_LOAD_FACTOR = 10.0
_SDS = 4.0
_SIGN_SDS, _SIGN_ERRORS = 3.5, 2.0
_LEAST_UNCONTROLLED_SCATTER = 0.35  # As a share of the usual effect.


@dataclass(frozen=True)
class Finding:
    """Why one event's outcomes are implausible.

    A `gross` finding is too large to be a real change in the users. An `upward` one means that the
    reductions are too large, and not too small.
    """

    reason: HoldReason
    detail: str
    gross: bool = False
    upward: bool = False


def find_implausible(profiles: Sequence[Profile], contexts: Sequence[int]) -> dict[int, Finding]:
    """Return the finding on each implausible event, by its position. Events come oldest first."""
    found = dict(_beyond_load(profiles))
    others = [at for at, x in enumerate(profiles) if x.outcomes >= LEAST_FOR_SCALE]
    others = [at for at in others if at not in found]
    compared = [profiles[at] for at in others]
    scales = _scale(compared, np.array([contexts[at] for at in others]))
    for at, finding in chain(scales, _tail(compared), _constant(compared), _sign(compared)):
        found.setdefault(others[at], finding)
    by_context = (
        [[at for at in others if contexts[at] == x] for x in set(contexts)] if found else []
    )
    lasting = {at for events in (others, *by_context) for at in _lasting(events, found)}
    return {at: found[at] for at in sorted(found) if at not in lasting}


def _lasting(events: list[int], found: dict[int, Finding]) -> Iterator[int]:
    """Yield the events that belong to a long enough run of the same finding."""

    def kind(at: int) -> tuple[HoldReason, bool] | None:
        finding = found.get(at)
        return (finding.reason, finding.upward) if finding and not finding.gross else None

    for shared, group in groupby(events, kind):
        if shared and len(run := list(group)) >= _EVENTS_OF_A_LASTING_CHANGE:
            yield from run


def _beyond_load(profiles: Sequence[Profile]) -> Iterator[tuple[int, Finding]]:
    """Yield the events whose typical reduction is many times the users' own load."""
    for at, profile in enumerate(profiles):
        if profile.over_load > _LOAD_FACTOR:
            detail = (
                f"a typical reduction is {profile.over_load:,.0f} times the user's own load_kw; "
                "check the units of both, and the event's times"
            )
            yield at, Finding("scale", detail, gross=True, upward=True)


def _scale(profiles: list[Profile], contexts: Ints) -> Iterator[tuple[int, Finding]]:
    """Yield the events whose reductions are far larger or smaller than in the other events.

    The unsignalled and the signalled users are compared separately.

    The unsignalled users show the unit best, since theirs is the baseline's error. Where that is as
    usual, small reductions of the signalled are a true poor response. Their response may also
    differ widely between contexts, so an event passes if it is like the others of its context.
    """
    unsignalled, signalled = (_column(profiles, f"{x}_scale") for x in ("unsignalled", "signalled"))
    errors = _column(profiles, "unsignalled_scale_error")
    for at, factor in _outliers(unsignalled, errors, _SCALE_FACTOR, _DOWN_FACTOR):
        yield at, _scale_finding("the unsignalled users' reductions", factor)
    errors = _column(profiles, "signalled_scale_error")
    for at, factor in _outliers(signalled, errors, _SIGNALLED_SCALE_FACTOR, _SIGNALLED_DOWN_FACTOR):
        peers = signalled[(contexts == contexts[at]) & (np.arange(len(contexts)) != at)]
        alike = np.count_nonzero(np.abs(peers - signalled[at]) < np.log(_ALIKE_FACTOR))
        explained = alike > len(peers) / 2 or (factor < 1 and not np.isnan(unsignalled[at]))
        finding = _scale_finding("the signalled users' reductions", factor)
        if finding.gross or not explained:
            yield at, finding


def _scale_finding(what: str, factor: float) -> Finding:
    times = max(factor, 1 / factor)
    detail = (
        f"{what} an hour are {times:,.0f} times {'larger' if factor > 1 else 'smaller'} than in "
        "other events; check their unit, and the event's times"
    )
    return Finding("scale", detail, gross=times > _GROSS_FACTOR, upward=factor > 1)


def _tail(profiles: list[Profile]) -> Iterator[tuple[int, Finding]]:
    """Yield the events whose largest reductions are far above those of the other events."""
    tails = _column(profiles, "tail")
    for at, factor in _outliers(tails, np.zeros_like(tails), _TAIL_FACTOR, _TAIL_FACTOR):
        if factor > 1:
            detail = (
                f"its largest reductions are {factor:,.0f} times those of other events; check "
                "whether some of the meters report in another unit"
            )
            yield at, Finding("spread", detail, gross=factor > _GROSS_FACTOR, upward=True)


def _constant(profiles: list[Profile]) -> Iterator[tuple[int, Finding]]:
    """Yield the events whose reductions are all zero, or nearly all the same."""
    for at, profile in enumerate(profiles):
        if profile.all_zero:
            yield at, Finding("spread", "every reduction is zero; send null for what is not known")
    for group in ("signalled", "unsignalled"):
        constant = _column(profiles, f"{group}_constant")
        if _median(constant) == 0:
            detail = f"nearly all {group} users have the same reduction, unlike in other events"
            for at in np.flatnonzero(constant == 1).tolist():
                yield at, Finding("spread", detail)


def _sign(profiles: list[Profile]) -> Iterator[tuple[int, Finding]]:
    """Yield the events whose reductions seem to have the wrong sign.

    Without unsignalled users, only the other events can tell a baseline's error from a flip.
    """
    effects, errors = _column(profiles, "effect"), _column(profiles, "effect_error")
    controlled = _column(profiles, "controlled") == 1
    usual, scatter = _median(effects), _scatter(effects)
    scatters = np.where(controlled, scatter, max(scatter, _LEAST_UNCONTROLLED_SCATTER * usual))
    unusual = (usual > 0) & (usual - effects > _SIGN_SDS * np.maximum(errors, scatters))
    flipped = unusual & (effects < -_SIGN_ERRORS * errors)
    flipped |= controlled & (effects < -_SDS * errors)
    for at in np.flatnonzero(flipped).tolist():
        against = "than the unsignalled ones did" if controlled[at] else "than their baselines"
        detail = (
            f"the signalled users used clearly more {against}; check that a reduction is the "
            "baseline minus the use"
        )
        yield at, Finding("sign", detail)


def _outliers(
    logs: Floats, errors: Floats, up_factor: float, down_factor: float
) -> Iterator[tuple[int, float]]:
    """Yield the position of each outlier among logarithms, and its factor on their median.

    An outlier is above the median by at least `up_factor`, or below it by `down_factor`.
    """
    deviations = logs - _median(logs)
    least = np.log(np.where(deviations > 0, up_factor, down_factor))
    limits = np.maximum(least, _SDS * np.maximum(_scatter(logs), errors))
    for at in np.flatnonzero(np.abs(deviations) > np.minimum(limits, np.log(_GROSS_FACTOR))):
        yield int(at), float(np.exp(deviations[at]))


def _column(profiles: list[Profile], name: str) -> Floats:
    return np.array([getattr(profile, name) for profile in profiles], float)


def _median(values: Floats) -> float:
    """Return the lower median, so that of two events that disagree the larger one is held out."""
    known = np.sort(values[~np.isnan(values)])
    return float(known[(len(known) - 1) // 2]) if len(known) else np.nan


def _scatter(values: Floats) -> float:
    """Return a robust standard deviation, or 0 where there are too few events to tell."""
    if np.count_nonzero(~np.isnan(values)) < _EVENTS_FOR_SCATTER:
        return 0.0
    return _MAD_TO_SD * _median(np.abs(values - _median(values)))
