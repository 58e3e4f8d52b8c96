"""The same simulated fleet, on the same random draws, under the learner and under its rivals.

Each is a program of its own on the topics. The rivals have a decider and no learner.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import count, pairwise
from pathlib import Path

import numpy as np

from crb.pipeline.arrays import Floats
from crb.pipeline.engine.models import NamedModel
from crb.pipeline.learning.model import Model, half_precision, scale_for
from crb.pipeline.planning.solve import solve
from crb.pipeline.policies.names import INDEX, LARGEST, LEARNER, ORACLE, RANDOM
from crb.pipeline.simulation.markov_world import MarkovWorld
from crb.pipeline.simulation.season import RIVALS, rivals_program
from crb.pipeline.simulation.summer import SUMMER
from crb.pipeline.transport.log import Log
from crb.pipeline.transport.newest import newest_model_and_report
from crb.pipeline.transport.topics import topic_name
from crb.pipeline.transport.wire.decisions import summary_of
from crb.pipeline.transport.wire.models import encode_model
from crb.producers.lockstep import Lockstep, Workers
from crb.producers.publisher import Publisher
from crb.producers.simulated import SimulatedFleet
from crb.schemas.fields import to_micros
from crb.schemas.outputs import DecisionSummary
from crb.schemas.program import Program

_SPAN_ENDS = (1, 3, 6, 12, 25, 50, 100, 200, 500)
_SEASON_SPAN = 5


@dataclass(frozen=True)
class MeanSavings:
    """Mean true kWh for each event, over events `first` to `last`, from 1."""

    first: int
    last: int
    kwh: dict[str, float]  # By policy, the lottery first and the best informed last.

    @property
    def progress(self) -> float | None:
        """0 at the first policy's level, and 1 at the last one's."""
        lottery_kwh, *_, best_kwh = self.kwh.values()
        room_kwh = best_kwh - lottery_kwh
        return (self.kwh[LEARNER] - lottery_kwh) / room_kwh if room_kwh > 0 else None


@dataclass(frozen=True)
class DemoResult:
    spans: list[MeanSavings]
    whole: MeanSavings
    decisions: list[DecisionSummary]  # The learner's.
    held: int  # How many of their intervals held the true kWh.
    multipliers: dict[str, dict[str, float]]  # By policy, then by context.


@dataclass(frozen=True)
class _DeciderAlone:
    workers: Workers

    def decide(self) -> None:
        self.workers.decide()

    def learn(self) -> None:
        """The reference policies do not learn."""


def free_program_path(log: Log, folder: Path) -> Path:
    """Return a path for a new demo program, whose name neither the folder nor the log has seen.

    An event is decided only once, so each run needs topics of its own.
    """
    topics = log.topics()
    names = ("demo" if run == 1 else f"demo-{run}" for run in count(1))
    return next(
        path
        for name in names
        if not (path := folder / f"{name}.toml").exists()
        and not {
            topic_name(_name(name, policy), "contexts") for policy in (*RIVALS, INDEX, LEARNER)
        }
        & set(topics)
    )


def run_demo(
    log: Log,
    program: Program,
    events: int,
    hire: Callable[[Log, Program], Workers],
    advance: Callable[[], None],
) -> DemoResult:
    kwh, multipliers, decisions = {name: np.zeros(events) for name in policies_of(program)}, {}, []
    # The learner comes last, since commands without --program look at the latest one.
    for policy in sorted(kwh, key=LEARNER.__eq__):
        own = program.model_copy(update={"name": _name(program.name, policy)})
        if policy != LEARNER:
            own = rivals_program(policy, own)
        fleet = SimulatedFleet(own, oracle=policy == ORACLE)
        if isinstance(fleet.world, MarkovWorld) and policy == INDEX:
            Publisher(log, own.name).records(
                "models", encode_model(_true_model(fleet.world), own)[1]
            )
        workers = hire(log, own)
        workers = workers if policy == LEARNER else _DeciderAlone(workers)
        for number, played in enumerate(fleet.play(Lockstep(log, own, workers), events)):
            kwh[policy][number] = played.true_kwh
            decisions += [summary_of(played.decision)] * (policy == LEARNER)
            advance()
        if manifest := newest_model_and_report(log, own.name, to_high_watermark=True)[0]:
            multipliers[policy] = manifest.multipliers

    def span(start: int, stop: int) -> MeanSavings:
        return MeanSavings(
            start + 1, stop, {name: float(kwh[name][start:stop].mean()) for name in kwh}
        )

    ends = (
        _SPAN_ENDS
        if INDEX in kwh
        else range(_SEASON_SPAN, events, _SEASON_SPAN * (events // 50 + 1))
    )
    edges = [0, *(end for end in ends if end < events), events]
    bounds = np.array(
        [(each.expected_kwh_low, each.expected_kwh_high) for each in decisions], float
    )
    held = int(((bounds[:, 0] <= kwh[LEARNER]) & (kwh[LEARNER] <= bounds[:, 1])).sum())
    spans = [span(start, stop) for start, stop in pairwise(edges)]
    return DemoResult(spans, span(0, events), decisions, held, multipliers)


def policies_of(program: Program) -> tuple[str, ...]:
    if program.simulation and program.simulation.scenario == SUMMER:
        return RANDOM, LARGEST, LEARNER, ORACLE
    return RANDOM, LEARNER, INDEX


def _name(program_name: str, policy: str) -> str:
    return program_name if policy == LEARNER else f"{program_name}-{policy}"


def _true_model(world: MarkovWorld) -> NamedModel:
    problem = world.problem
    solution = solve(problem)
    rewards = problem.user_models(slice(0, problem.users))[1]
    # The last row is for a user whom the model does not know, and there is none.
    spare_row = ((0, 1), (0, 0), (0, 0))
    indices, index_scale = _packed(np.pad(solution.indices, spare_row))
    effects, kwh_scale = _packed(np.pad(rewards[..., 1] - rewards[..., 0], spare_row))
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
    return NamedModel(model, world.user_ids, [], "true", 0, to_micros(world.context().announced_at))


def _packed(values: Floats) -> tuple[Floats, float]:
    scale = scale_for(float(np.abs(values).max()))
    return half_precision(values, scale), scale
