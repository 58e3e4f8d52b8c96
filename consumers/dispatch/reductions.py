"""One user's reduction in one event, from all that their login has reported of it."""

import math
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator
from datetime import timedelta
from typing import NamedTuple

from crb.pipeline.transport.openadr.intervals import KW_IN, KWH_IN, Span, numbers, timed
from crb.pipeline.transport.openadr.objects import Period, Resource, VtnReport, units_of
from crb.schemas.errors import InputError
from crb.schemas.fields import HOUR_US, MAX_KWH, from_micros, to_micros

_KINDS = ("USAGE", "BASELINE", "DELTA_USAGE")
_AGGREGATE = "AGGREGATED_REPORT"
_LEAST_COVER = 0.99  # Of the event. A device may start its clock a little late.


class Reading(NamedTuple):
    reported_us: int
    resource: str
    kind: str
    span: Span
    kw: float | None  # None if the VEN marks it as missing or bad.


def readings(report: VtnReport, resource: Resource, event: Span) -> Iterator[Reading]:
    """Those that bear on the event. Intervals with no times at all share the event equally."""
    intervals, reported_us = resource.intervals, to_micros(report.modification_date_time)
    if not any(each.values_of(kind) for each in intervals for kind in _KINDS):
        return
    given = resource.interval_period or Period()
    share = timedelta(microseconds=event.length_us // len(intervals))
    default = Period.model_construct(
        start=given.start or from_micros(event.start_us), duration=given.duration or share
    )
    for span, interval in timed(intervals, default, event.start_us):
        sound = not any(each in ("MISSING", "BAD") for each in interval.values_of("DATA_QUALITY"))
        for kind in _KINDS:
            units = units_of(kind, report.payload_descriptors) or "KWH"
            for part, value in numbers(span, interval.values_of(kind), kind):
                if units not in KW_IN | KWH_IN:
                    raise InputError(f"{kind} is in {units!r}, and not in KWH or KW")
                kw = value * (KW_IN.get(units) or KWH_IN[units] * HOUR_US / part.length_us)
                is_forecast = kind != "BASELINE" and reported_us < part.start_us
                if part.overlap_us(event) and not is_forecast:
                    yield Reading(
                        reported_us, resource.resource_name, kind, part, kw if sound else None
                    )


def reduction(found: Iterable[Reading], event: Span) -> tuple[float | None, int]:
    """Baseline minus usage over all resources, or None; and when its last reading was reported."""
    latest: dict[tuple[str, str, Span], Reading] = {}
    for each in sorted(found, key=lambda x: (*x[:4], math.inf if x.kw is None else x.kw)):
        key = each.resource, each.kind, each.span
        if key not in latest or latest[key].kw != each.kw:  # A repeat is no news.
            latest[key] = each
    series: dict[str, dict[str, list[Reading]]] = defaultdict(lambda: defaultdict(list))
    for each in sorted(latest.values(), key=lambda x: x[:4], reverse=True):
        series[each.resource][each.kind].append(each)
    total_kwh = 0.0
    for kinds in [series[_AGGREGATE]] if _AGGREGATE in series else series.values():
        usage, baseline, delta = (_energy_kwh(kinds[kind], event) for kind in _KINDS)
        total_kwh += -delta if math.isnan(baseline - usage) else baseline - usage
    known = bool(latest) and abs(total_kwh) <= MAX_KWH
    reported_us = max((each.reported_us for each in latest.values()), default=0)
    return round(total_kwh, 6) if known else None, reported_us


def _energy_kwh(newest_first: list[Reading], event: Span) -> float:
    """Where readings overlap the newest holds. NaN unless they cover the event."""
    gaps, energy_kwh = [event], 0.0  # In order of time.
    for each in newest_first:
        start_us, end_us = each.span
        first = bisect_right(gaps, start_us, key=lambda gap: gap.end_us)
        stop = bisect_left(gaps, end_us, key=lambda gap: gap.start_us)
        if filled := gaps[first:stop]:
            hours = sum(gap.overlap_us(each.span) for gap in filled) / HOUR_US
            energy_kwh += math.nan if each.kw is None else each.kw * hours
            rest = Span(filled[0].start_us, start_us), Span(end_us, filled[-1].end_us)
            gaps[first:stop] = [gap for gap in rest if gap.length_us > 0]
    cover = 1 - sum(gap.length_us for gap in gaps) / event.length_us
    return energy_kwh / cover if cover >= _LEAST_COVER else math.nan
