"""What an event delivered."""

import math

import numpy as np

from crb.pipeline.arrays import Floats, Ints
from crb.pipeline.records.ledger import Entry
from crb.pipeline.records.status import Status, is_selected
from crb.schemas.fields import from_micros
from crb.schemas.report import EventResult


def event_result(entry: Entry, rows: Ints, context: str, dispatched: bool) -> EventResult:
    """Unless the decision was `dispatched`, its control group controls nothing."""
    past = entry.past(rows)
    signals = int(past.signalled.sum())
    measured = past.signalled & ~np.isnan(past.reduction_kwh)
    expected_kwh = float(entry.read("expected_kwh", rows)[measured].sum(dtype=float))
    gain = gain_over_control(entry.read("status", rows), past.reduction_kwh) if dispatched else None
    return EventResult(
        event_id=entry.event.id,
        context=context,
        end=from_micros(entry.event.end_us),
        signals=signals,
        outcomes_share=float(measured.sum() / signals) if signals else None,
        measured_kwh=float(past.reduction_kwh[measured].sum(dtype=float))
        if measured.any()
        else None,
        expected_kwh=expected_kwh if measured.any() and not math.isnan(expected_kwh) else None,
        gain_kwh=gain[0] if gain else None,
        gain_error_kwh=gain[1] if gain else None,
    )


def gain_over_control(status: Ints, reduction_kwh: Floats) -> tuple[float, float] | None:
    """The fleet's gain in kWh and its standard error, from statuses and reductions [N].

    The control group is a random sample of the eligible, not of the selected. So it is compared
    with all other eligible users, whom the signals would otherwise have left just like it.
    """
    passed_over = (status == Status.OUTRANKED) | (status == Status.NOT_WORTH)
    known = ~np.isnan(reduction_kwh)
    control_kwh = reduction_kwh[known & (status == Status.CONTROL)].astype(float)
    if len(control_kwh) < 2:
        return None
    users, total_kwh, unseen_variance = 0, 0.0, 0.0
    # Apart, since outcomes may be reported more fully for the selected.
    for group in (is_selected(status), passed_over):
        size, seen_kwh = int(group.sum()), reduction_kwh[known & group].astype(float)
        if size and not len(seen_kwh):
            return None
        if size:
            users += size
            total_kwh += size * seen_kwh.mean()
            spread = seen_kwh.var(ddof=1) if len(seen_kwh) > 1 else control_kwh.var(ddof=1)
            unseen_variance += size * (size / len(seen_kwh) - 1) * spread
    control_variance = control_kwh.var(ddof=1) * users * (users / len(control_kwh) + 1)
    return float(total_kwh - users * control_kwh.mean()), math.sqrt(
        control_variance + unseen_variance
    )
