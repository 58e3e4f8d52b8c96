"""Decisions, utilities' events and reports, as plain JSON."""

import json
from datetime import UTC, datetime, timedelta

from crb.pipeline.transport.log import Record

HOUR = timedelta(hours=1)


def hours_from_now(hours):
    return datetime.now(UTC).replace(microsecond=0) + hours * HOUR


def decision(event_id, selected, start, end, parts=1, **fields):
    """Its records' values."""
    columns = {"user_id": [], "status": [], "state": [], "probability": []}
    usual = {
        "event_id": event_id,
        "mode": "live",
        "announced_at": hours_from_now(-24),
        "decided_at": hours_from_now(-24),
        "start": start,
        "end": end,
        "context": "hot",
        "missed": False,
        "model": None,
        "multipliers": {"hot": 0},
        "expected_kwh": None,
        "states": [],
        "notes": [],
        "users": columns,
        "parts": parts,
    } | dict.fromkeys(["budget", "enrolled", "signals", "explored", "epsilon"], 0)
    return [
        json.dumps(
            usual | {"selected": selected[part::parts], "part": part} | fields,
            default=datetime.isoformat,
        ).encode()
        for part in range(parts)
    ]


def records(values):
    return [Record(0, offset, 0, None, value) for offset, value in enumerate(values)]


def interval(period=None, **payloads):
    listed = [
        {"type": kind, "values": value if isinstance(value, list) else [value]}
        for kind, value in payloads.items()
    ]
    return {"id": 0, "payloads": listed} | ({"intervalPeriod": period} if period else {})


def period(start, duration):
    return {"start": start if isinstance(start, str) else start.isoformat(), "duration": duration}


def request(start, duration, /, *values, units="KW", **fields):
    """A utility's event, with an interval for each value."""
    descriptor = {"objectType": "EVENT_PAYLOAD_DESCRIPTOR", "payloadType": "CONTROL_SETPOINT"}
    return {
        "intervalPeriod": period(start, duration),
        "payloadDescriptors": [descriptor | {"units": units}],
        "intervals": [interval(CONTROL_SETPOINT=value) for value in values],
    } | fields


def report(event_id, *intervals, resource="meter", **fields):
    resources = [{"resourceName": resource, "intervals": list(intervals)}]
    return {"eventID": event_id, "clientName": "device", "resources": resources} | fields


def stored(body, at, **fields):
    """With what a VTN adds."""
    times = dict.fromkeys(["createdDateTime", "modificationDateTime"], at.isoformat())
    return {"id": "x"} | times | body | fields
