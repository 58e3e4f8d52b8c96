"""A past event log on the topics, in the order in which it happened."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from crb.pipeline.backtest.assumed import assume_program
from crb.pipeline.backtest.log_messages import LogMessages
from crb.pipeline.tables.event_log import EventLog
from crb.producers.lockstep import Lockstep
from crb.schemas.outputs import Decision
from crb.schemas.program import Program


@dataclass(frozen=True)
class Replayed:
    signals: int
    as_logged: int  # How many of the selected users really were signalled.
    stood: bool  # The event had its decision before this replay.


def program_for(log: EventLog, budget: float | None) -> tuple[Program, list[str]]:
    """Return the program that is assumed for a log, and notes on what was assumed.

    Its name comes from the log and the settings. An event is decided only once, so a replay with
    other settings needs topics of its own, while the same replay again may carry on in the old.
    """
    assumed = assume_program(log, budget, "replay")
    digest = hashlib.sha256(assumed.program.fingerprint())
    for name, value in vars(log).items():
        if isinstance(value, np.ndarray):
            digest.update(value.tobytes())
        elif name != "notes":
            digest.update(repr(value).encode())
    name = f"replay-{digest.hexdigest()[:8]}"
    return assumed.program.model_copy(update={"name": name}), assumed.notes


def replay(messages: LogMessages, lockstep: Lockstep) -> Iterator[Replayed]:
    log = messages.log
    user_ids = np.array(log.user_ids, object)
    positions = {event_id: position for position, event_id in enumerate(log.event_ids)}

    def compare(decision: Decision, stood: bool) -> Replayed:
        logged = set(user_ids[log.signalled[positions[decision.event_id]]])
        return Replayed(decision.signals, len(logged.intersection(decision.selected)), stood)

    standing = {
        decision.event_id: compare(decision, stood=True)
        for decision in lockstep.earlier_decisions()
        if decision.event_id in positions
    }
    for position, event_id in enumerate(log.event_ids):
        lockstep.send(messages.before(position))
        if event_id in standing:
            lockstep.publisher.contexts([messages.context(position)])
            yield standing[event_id]
        else:
            lockstep.learn(len(user_ids))
            yield compare(lockstep.decide(messages.context(position)), stood=False)
        lockstep.send(messages.after(position))
    lockstep.send(messages.before(len(positions)))
    lockstep.learn(len(user_ids))
