"""The program that is assumed for an event log that comes without one, and the log's events.

The first event settles where contexts and states come from, and labels stand in the order in which
they first appear. So later rows can only add labels at the end, and change no earlier event.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from crb.pipeline.arrays import UNKNOWN
from crb.pipeline.records.event import Event
from crb.pipeline.tables.event_log import EventLog
from crb.schemas.errors import InputError
from crb.schemas.fields import MAX_KWH, USUAL_CONFIDENCE
from crb.schemas.program import Program, build_program

# Fixed and not taken from the log, so that later events never change an earlier one's context.
_TEMPERATURE_EDGES_C = [5.0, 15.0, 25.0, 32.0]
# For a log whose first event is colder than the lowest of those.
_COLD_EDGES_C = [-18.0, -12.0, -5.0, 5.0, 25.0]
_BUDGET_SHARE = 0.2


@dataclass(frozen=True)
class Assumed:
    program: Program
    notes: list[str]  # What was assumed, in words.


def assume_program(log: EventLog, budget: float | None, name: str) -> Assumed:
    notes = []
    if budget is None:
        budget = _BUDGET_SHARE
        notes.append(f"budget: {budget:.0%} of the users in each event")
    settings: dict[str, Any] = {"name": name, "budget": budget, "rules": {"fill_budget": True}}

    temperature_c = log.features.get("temperature_c")
    if log.contexts is not None:
        labels = list(dict.fromkeys(log.contexts))
        settings["contexts"] = {"labels": labels}
        notes.append(f"contexts: the log's {len(labels)} labels")
    elif temperature_c is not None and not np.isnan(temperature_c[0]):
        is_cold = temperature_c[0] < _TEMPERATURE_EDGES_C[0]
        edges_c = _COLD_EDGES_C if is_cold else _TEMPERATURE_EDGES_C
        settings["contexts"] = {"bins": {"temperature_c": edges_c}}
        edges = ", ".join(f"{edge:g}" for edge in edges_c)
        notes.append(f"contexts: temperature_c, cut at {edges} °C")
        if gaps := int(np.isnan(temperature_c).sum()):
            notes[-1] += f"; where it is empty ({gaps} of the events), that of the event before"
    else:
        settings["contexts"] = {"labels": ["all"]}
        notes.append("contexts: one, since the first event has no context and no temperature_c")

    if log.state_labels and log.states is not None and (log.states[0] != UNKNOWN).any():
        seen = dict.fromkeys(state for row in log.states for state in np.unique(row).tolist())
        settings["states"] = {"labels": [log.state_labels[at] for at in seen if at != UNKNOWN]}
        notes.append(f"states: the log's {len(log.state_labels)} labels")
    else:
        notes.append("states: derived from each user's recent signals and last response")
    notes.append("rules: none, and no cost for a signal, so the budget is always filled")
    return Assumed(build_program(settings, "the program assumed for the log"), notes)


def log_events(log: EventLog, program: Program) -> list[Event]:
    """Return the log's events under a program. Each counts as announced at its start."""
    contexts = program.contexts
    events: list[Event] = []
    for position, event_id in enumerate(log.event_ids):
        label = None if log.contexts is None else log.contexts[position]
        if label is None and len(contexts.names) == 1:
            label = contexts.names[0]
        elif contexts.bins and label not in contexts.names:
            label = None
        features = {
            name: float(values[position])
            for name, values in log.features.items()
            if not np.isnan(values[position])
        }
        asked = _take_target(event_id, {} if "target_kw" in (contexts.bins or ()) else features)
        assumed = [{"temperature_c": each} for each in (_TEMPERATURE_EDGES_C, _COLD_EDGES_C)]
        lacks_weather = contexts.bins in assumed and "temperature_c" not in features
        if label is None and lacks_weather and events:
            label = contexts.names[events[-1].context]
        try:
            context = contexts.locate(label, features)
        except InputError as error:
            raise InputError(f"event {event_id!r} of the log: {error}") from None
        start_us = int(log.start_us[position])
        times = start_us, start_us, int(log.end_us[position])
        events.append(Event(event_id, *times, context, None, features, "replay", *asked))
    return events


def _take_target(event_id: str, features: dict[str, float]) -> tuple[float | None, float]:
    """Remove `target_kw` and `confidence` from an event's features, and return them checked."""
    target_kw = features.pop("target_kw", None)
    if not target_kw:
        return None, USUAL_CONFIDENCE
    confidence = features.pop("confidence", USUAL_CONFIDENCE)
    confidence /= 100 if 50 <= confidence < 100 else 1
    if not 0 < target_kw <= MAX_KWH:
        raise InputError(
            f"event {event_id!r} of the log: target_kw is {target_kw:g}; for none, leave it empty"
        )
    if not 0 < confidence < 1:
        raise InputError(
            f"event {event_id!r} of the log: confidence is {confidence:g}, not between 0 and 1"
        )
    return target_kw, confidence
