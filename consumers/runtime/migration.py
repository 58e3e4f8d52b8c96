"""Brings the state in an older checkpoint to today's form."""

import logging
import time

import numpy as np

from crb.pipeline.arrays import Saved
from crb.pipeline.records.timeline import AT_ONCE, Facts, pack_facts

_logger = logging.getLogger(__name__)


def migrate(state: Saved, version: int) -> Saved | None:
    """Return the state in the current format, or None if the topics must be read again."""
    if version > 1:
        return state
    if _latest_us(state["worker"]) > time.time_ns() // 1000:
        # Only the log knows when it really took that record.
        _logger.warning("the checkpoint holds a time that is still to come, so it is not used")
        return None
    return _from_version_1(state)


def _latest_us(worker: Saved) -> int:
    """Return the latest time anywhere in a worker's state of format 1."""
    times = [worker["journal"]["calendar"]["clock_us"]]
    for entry in worker["journal"]["entries"]:
        times += [entry["event"]["announced_us"], np.max(entry["columns"].get("observed_us", 0))]
    timelines = worker.get("intake", {}).get("timelines", {}).values()
    return int(max([*times, *(facts["observed_us"].max(initial=0) for facts in timelines)]))


def _facts(name: str, old: Facts) -> Facts:
    """Convert a timeline of format 1, which did not store when each fact arrived."""
    at_once = (old["from_us"] == old["observed_us"]) & (name != "absences")
    from_us = None if name == "states" else np.where(at_once, AT_ONCE, old["from_us"])
    return pack_facts(old["row"], old["observed_us"], old["observed_us"], old["value"], from_us)


def _from_version_1(state: Saved) -> Saved:
    worker = dict(state["worker"])
    followed = worker.pop("journal")
    # A learner had only its cohorts.
    users = worker.pop("intake", None) or {"cohorts": worker.pop("cohorts"), "timelines": {}}
    users["timelines"] = {name: _facts(name, old) for name, old in users["timelines"].items()}
    calendar = followed["calendar"]
    calendar["digests"] = [(event_id, [(0, digest)]) for event_id, digest in calendar["digests"]]
    decided = dict(calendar["decided"])
    for fields in decided.values():
        fields["announced_us"] = min(fields.pop("clock_us"), fields["start_us"])
    for entry in followed["entries"]:
        entry["event"]["mode"] = decided[entry["event"]["id"]]["mode"]
    spans = followed["early"]["spans"]
    engine = {
        "calendar": calendar,
        "users": users | {"ids": followed["users"]},
        "history": {"entries": followed["entries"]},
        "pending": [(event_id, observed_us) for event_id, _, _, observed_us in spans],
    }
    if "shelf" in worker:
        worker["models"] = {"listed": [[*each, each[0]] for each in worker.pop("shelf")["listed"]]}
    intake = {"offsets": [span[:3] for span in spans], "mark": followed["mark"]}
    return state | {"session": state["link"], "engine": engine, "intake": intake, "worker": worker}
