"""Brings the state in an older checkpoint to today's form."""

from crb.pipeline.arrays import Saved


def migrate(state: Saved, version: int) -> Saved:
    return _from_version_1(state) if version == 1 else state


def _from_version_1(state: Saved) -> Saved:
    worker = dict(state["worker"])
    followed = worker.pop("journal")
    # A learner had only its cohorts.
    users = worker.pop("intake", None) or {"cohorts": worker.pop("cohorts"), "timelines": {}}
    spans = followed["early"]["spans"]
    engine = {
        "calendar": followed["calendar"],
        "users": users | {"ids": followed["users"]},
        "history": {
            "entries": followed["entries"],
            "forgotten_until_us": worker.pop("forgotten_until_us", 0),
        },
        "pending": [(event_id, observed_us) for event_id, _, _, observed_us in spans],
    }
    if "shelf" in worker:
        worker["models"] = worker.pop("shelf")
    intake = {"offsets": [span[:3] for span in spans], "mark": followed["mark"]}
    return state | {"session": state["link"], "engine": engine, "intake": intake, "worker": worker}
