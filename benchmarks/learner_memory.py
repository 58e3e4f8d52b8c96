"""The learner worker's peak memory with a season in its ledger. Linux only.

The ledger is filled directly, with the evidence of learning.py. For each of the last three events
the worker then solves, publishes to an embedded log and saves a checkpoint, as it does in use.
"""

import resource
import tempfile
from contextlib import closing
from pathlib import Path

import numpy as np

from benchmarks.learning import large_evidence, parse_size
from crb.consumers.learner.worker import Learner
from crb.consumers.runtime.checkpoint import Checkpoint
from crb.consumers.runtime.log_session import LogSession
from crb.pipeline.engine.calendar import Decided
from crb.pipeline.records.event import Event
from crb.pipeline.records.ledger import Entry, pack_outcomes
from crb.pipeline.records.status import Status
from crb.pipeline.transport.connect import open_log
from crb.schemas.fields import DAY_US, HOUR_US


def add_event(learner, evidence, number):
    start_us, rows = (20_000 + number) * DAY_US, np.arange(len(evidence.cohorts))
    end_us, signalled = start_us + HOUR_US, evidence.signalled[number]
    entry = Entry(Event(f"e{number}", start_us, start_us, end_us, int(evidence.contexts[number])))
    entry.write("status", rows, np.where(signalled, Status.SELECTED, Status.OUTRANKED))
    entry.write("states", rows, evidence.states[number])
    entry.write("expected_kwh", rows, np.ones(len(rows)))
    entry.write("cohorts", rows, learner.engine.users.cohorts.add(["a", "b"])[rows % 2])
    entry.add_outcomes(pack_outcomes(rows, end_us, signalled, evidence.reduction_kwh[number]))
    learner.engine.history.entries[entry.event.id] = entry
    decided = Decided(start_us, end_us, start_us, "simulated", start_us)
    learner.engine.calendar.decided[entry.event.id] = decided
    learner._note_change(entry.event.id, np.inf)


def main():
    arguments = parse_size(__doc__)
    evidence, program = large_evidence(arguments.users, arguments.events)
    fed_bytes = sum(array.nbytes for array in vars(evidence).values())
    with tempfile.TemporaryDirectory() as folder, closing(open_log(f"{folder}/log.db")) as log:
        learner = Learner(program, LogSession(log, program.name, "learner"))
        learner.connect()
        learner.engine.users.roster.add([f"home-{row:07}" for row in range(arguments.users)])
        for number in range(arguments.events):
            add_event(learner, evidence, number)
            if number >= arguments.events - 3:
                learner.learn_now()
                assert learner.manifest.epoch == number + 1
                assert Checkpoint(Path(folder), "learner").save(learner.engine.save())
    peak_bytes = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(
        f"{arguments.users:,} users, {arguments.events} events: {peak_bytes / 2**30:.2f} GiB, "
        f"of which {fed_bytes / 2**30:.2f} is this script's own evidence (target: at most 4)"
    )


if __name__ == "__main__":
    main()
