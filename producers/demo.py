"""The same simulated fleet, on the same random draws, under three programs.

One has the learner. One has no learner, so that its decider chooses at random. The third is handed
the true model. Every figure is then read back from the topics.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import count, pairwise
from pathlib import Path

import numpy as np

from crb.pipeline.arrays import Floats
from crb.pipeline.engine.models import NamedModel
from crb.pipeline.learning.model import Model, half_precision
from crb.pipeline.planning.solve import solve
from crb.pipeline.transport.feed import read_topic
from crb.pipeline.transport.log import Log
from crb.pipeline.transport.newest import newest_model_and_report
from crb.pipeline.transport.topics import topic_name
from crb.pipeline.transport.wire.models import encode_model
from crb.producers.lockstep import Lockstep, Workers
from crb.producers.publisher import Publisher
from crb.producers.simulated import FIRST_START, NOTICE, SimulatedFleet
from crb.schemas.fields import to_micros
from crb.schemas.inputs import OutcomeBatch
from crb.schemas.message import parse
from crb.schemas.program import Exploration, Program

POLICIES = ("random", "index", "learner")
_SPAN_ENDS = (1, 3, 6, 12, 25, 50, 100, 200, 500)


@dataclass(frozen=True)
class Span:
    """Mean measured kWh for each event, by policy, over events `first` to `last`, from 1."""

    first: int
    last: int
    kwh: dict[str, float]

    @property
    def progress(self) -> float | None:
        """0 at the random policy's level, 1 at the index policy's."""
        room_kwh = self.kwh["index"] - self.kwh["random"]
        return (self.kwh["learner"] - self.kwh["random"]) / room_kwh if room_kwh > 0 else None


@dataclass(frozen=True)
class DemoResult:
    spans: list[Span]
    multipliers: dict[str, dict[str, float]]  # By policy, then by context.


@dataclass(frozen=True)
class _DeciderAlone:
    workers: Workers

    def decide(self) -> None:
        self.workers.decide()

    def learn(self) -> None:
        """The reference policies do not learn."""


def free_program_path(log: Log, folder: Path) -> Path:
    """An event is decided only once, so each run needs a name that neither place has seen."""
    topics = log.topics()
    names = ("demo" if run == 1 else f"demo-{run}" for run in count(1))
    return next(
        path
        for name in names
        if not (path := folder / f"{name}.toml").exists()
        and not {topic_name(_name(name, policy), "contexts") for policy in POLICIES} & set(topics)
    )


def run_demo(
    log: Log,
    program: Program,
    events: int,
    hire: Callable[[Log, Program], Workers],
    advance: Callable[[], None],
) -> DemoResult:
    kwh, multipliers = {}, {}
    for policy in POLICIES:
        own = program.model_copy(update={"name": _name(program.name, policy)})
        if policy == "index":  # As in the paper: no exploring, and the budget is always filled.
            greedy = Exploration(mode="paper", start=0.0, end=0.0)
            own = own.model_copy(update={"exploration": greedy})
        fleet = SimulatedFleet(own)
        if policy == "index":
            _, records = encode_model(_true_model(fleet), own)
            Publisher(log, own.name).records("models", records)
        workers = hire(log, own)
        workers = workers if policy == "learner" else _DeciderAlone(workers)
        for _ in fleet.play(Lockstep(log, own, workers), events):
            advance()
        kwh[policy] = _measured_kwh(log, own.name)
        if manifest := newest_model_and_report(log, own.name, settled=True)[0]:
            multipliers[policy] = manifest.multipliers
    edges = [0, *(end for end in _SPAN_ENDS if end < events), events]
    spans = [
        Span(start + 1, stop, {policy: float(kwh[policy][start:stop].mean()) for policy in kwh})
        for start, stop in pairwise(edges)
    ]
    return DemoResult(spans, multipliers)


def _name(program_name: str, policy: str) -> str:
    return program_name if policy == "learner" else f"{program_name}-{policy}"


def _measured_kwh(log: Log, program_name: str) -> Floats:
    """[T], the signalled users' reductions."""
    totals: dict[str, float] = {}
    for record in read_topic(log, topic_name(program_name, "outcomes")):
        batch = parse(OutcomeBatch, record.value)
        kwh = float(np.dot(batch.each("signalled"), batch.each("reduction_kwh")))
        totals[batch.event_id] = totals.get(batch.event_id, 0.0) + kwh
    return np.array([kwh for _, kwh in sorted(totals.items(), key=lambda p: (len(p[0]), p[0]))])


def _true_model(fleet: SimulatedFleet) -> NamedModel:
    problem = fleet.problem
    solution = solve(problem)
    rewards = problem.user_models(slice(0, problem.users))[1]
    # The last row is for a user whom the model does not know, and there is none.
    spare_row = ((0, 1), (0, 0), (0, 0))
    indices, index_scale = half_precision(np.pad(solution.indices, spare_row))
    effects, kwh_scale = half_precision(np.pad(rewards[..., 1] - rewards[..., 0], spare_row))
    model = Model(
        multipliers=solution.multipliers,
        indices=indices,
        index_scale=index_scale,
        kwh_per_hour=effects,
        kwh_scale=kwh_scale,
        users=problem.users,
        state_shares=problem.initial_states,
        typical_hours=1.0,
        bound=solution.bound,
        gap=solution.gap,
        converged=solution.converged,
        iterations=solution.iterations,
    )
    return NamedModel(model, fleet.users.names, [], "true", 0, to_micros(FIRST_START - NOTICE))
