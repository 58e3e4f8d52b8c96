"""A whole backtest: walk the log for each budget, then judge each policy's choices."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from crb.pipeline.arrays import Floats, Ints
from crb.pipeline.backtest import goals, quality
from crb.pipeline.backtest.assumed import assume_program
from crb.pipeline.backtest.gain import Gain, Method, NotEstimable, OffPolicyEvaluator
from crb.pipeline.backtest.intervals import Interval
from crb.pipeline.backtest.log_messages import LogMessages
from crb.pipeline.backtest.long_run import long_run_kwh_per_signal
from crb.pipeline.backtest.observed import Observed
from crb.pipeline.backtest.policies import LOGGED
from crb.pipeline.backtest.result import Backtest, BudgetResult, PolicyResult
from crb.pipeline.backtest.verdict import on_goals, verdict
from crb.pipeline.backtest.walk import Walk, walk
from crb.pipeline.engine.epoch import LARGE_FLEET
from crb.pipeline.metering.baseline import PLACEBO_DAYS
from crb.pipeline.shards import Runner
from crb.pipeline.tables.event_log import EventLog
from crb.schemas.fields import HOUR_US
from crb.schemas.program import FATIGUE_LEVELS, Program

_FATIGUE_NAMES = ("0 (rested)", "1", "2", "3 (tired)")


def backtest(
    log: EventLog,
    program: Program | None = None,
    budgets: Sequence[float] = (),
    after_event: Callable[[], None] = lambda: None,
    outcome_delay_hours: float = 0.0,
    users: pl.DataFrame | None = None,
    runner: Runner | None = None,
) -> Backtest:
    """`budgets` replace the program's. `after_event` is called for each event and budget."""
    assumed, is_assumed, runner = [], program is None, runner or Runner()
    if program is None:
        assumption = assume_program(log, budgets[0] if budgets else None, "backtest")
        program, assumed = assumption.program, assumption.notes
    assumed += _timing(log, outcome_delay_hours)
    observed = observe(log)
    evaluator = OffPolicyEvaluator(observed)

    results, warnings = [], quality.log_warnings(log, observed, evaluator)
    if users is not None and (lacking := len({*log.user_ids} - {*users["user_id"]})):
        warnings.append(f"{lacking:,} of the log's users have no row of features.")
    each_budget: Sequence[float | None] = list(dict.fromkeys(budgets)) or [None]
    for budget in each_budget:
        messages = LogMessages(log, program, budget, outcome_delay_hours, users)
        walked = walk(messages, after_event=after_event, assumed=is_assumed, runner=runner)
        results.append(_judge_budget(messages, evaluator, walked, runner))
        if walked.unconverged:
            warnings.append(f"{walked.unconverged} of the learner's solves stopped early.")
    if walked.late_outcomes:
        warnings.append(
            f"{walked.late_outcomes:,} outcomes came more than {program.lateness_days:g} days "
            "after their event (lateness_days). They are scored, but no policy learned from them."
        )
    if len(log.user_ids) >= LARGE_FLEET:
        warnings.append(
            "To save time on so large a fleet, the learner learned anew only when the events had "
            "grown by a tenth, and paper-learner and restless by a quarter. That understates them "
            "a little."
        )
    return Backtest(
        users=len(log.user_ids),
        start_us=log.start_us,
        assumed=assumed,
        warnings=quality.method_warnings(observed, evaluator, results) + warnings,
        quality=quality.log_facts(log, observed, evaluator),
        budgets=results,
        by_fatigue=program.states.derived,
        responses=_responses(log, program, walked.states, evaluator),
    )


def observe(log: EventLog) -> Observed:
    bias_kwh, noise_kwh = log.baseline_bias_kwh, log.baseline_noise_kwh
    known_bias_kwh = 0.0 if bias_kwh is None else np.nan_to_num(bias_kwh)
    reduction_kwh = (log.reduction_kwh - known_bias_kwh).astype(np.float32)
    if quality.is_zero_filled(log):
        reduction_kwh[~log.signalled] = np.nan
    return Observed(
        hours=(log.end_us - log.start_us) / HOUR_US,
        present=log.present,
        signalled=log.signalled,
        reduction_kwh=reduction_kwh,
        debiased=np.zeros_like(log.present) if bias_kwh is None else ~np.isnan(bias_kwh),
        propensity=log.propensity,
        states=log.states,
        bias_error_kwh=None if noise_kwh is None else noise_kwh / PLACEBO_DAYS**0.5,
    )


def _timing(log: EventLog, delay_hours: float) -> list[str]:
    delay = f"{delay_hours:g} hours after its event's end" if delay_hours else "as its event ends"
    if log.observed_us is not None:
        return [f"outcomes: each is known at its observed_at, or else {delay}"]
    return [f"outcomes: each is known {delay}"] if delay_hours else []


def _judge_budget(
    messages: LogMessages, evaluator: OffPolicyEvaluator, walked: Walk, runner: Runner
) -> BudgetResult:
    rivals = walked.choices.keys() & {"random", "largest"}
    references = {name: evaluator.gain(walked.choices[name].probability) for name in rivals}
    references[LOGGED] = evaluator.logged_gain()
    policies = {}
    for name, chosen in {**walked.choices, LOGGED: None}.items():
        signals: Floats = messages.log.signalled * 1.0 if chosen is None else chosen.probability
        gain = references.get(name) or evaluator.gain(signals)
        count = float(signals.sum(axis=1, dtype=float) @ evaluator.scored)
        policies[name] = _summarise(gain, round(count, 2), references)

    # A model that was fitted to no proven effect would only dress up its noise.
    if policies["learner"].is_proven:
        long_run = runner.persist(
            lambda: long_run_kwh_per_signal(messages.program, walked.last_epoch())
        )
        for name, kwh in long_run.items():
            policies[name] = replace(policies[name], model_long_run_kwh_per_signal=kwh)

    names = messages.program.contexts.names
    occurring = {names[event.context] for event in messages.events}
    worth = goals.worth(messages, evaluator, walked.choices)
    targets = goals.targets(messages, evaluator, walked.choices["learner"])
    return BudgetResult(
        budget=messages.program.budget if messages.budget is None else messages.budget,
        verdict=verdict(policies) + on_goals(worth.get("learner"), targets),
        worth=worth,
        targets=targets,
        policies=policies,
        multipliers={name: each for name, each in walked.multipliers.items() if name in occurring},
    )


def _summarise(
    gain: Gain | NotEstimable, signals: float, references: dict[str, Gain | NotEstimable]
) -> PolicyResult:
    if isinstance(gain, NotEstimable):
        return PolicyResult(signals, gain.reason)
    versus = {
        name: gain.versus(other)
        for name, other in references.items()
        if isinstance(other, Gain) and other is not gain and _comparable(gain, other)
    }
    return PolicyResult(
        signals,
        kwh_per_signal=gain.interval(),
        versus_logged=versus.get(LOGGED),
        versus_random=versus.get("random"),
        versus_largest=versus.get("largest"),
        method=gain.method,
        effective_sample_size=gain.effective_sample_size,
        supported_share=gain.supported_share,
        kwh_by_event=gain.kwh_per_signal.parts * signals * gain.supported_share,
    )


def _comparable(gain: Gain, other: Gain) -> bool:
    """A figure with the baseline's bias in it must not be set against one without."""
    return (gain.method is Method.UNCORRECTED) == (other.method is Method.UNCORRECTED)


def _responses(
    log: EventLog, program: Program, states: Ints, evaluator: OffPolicyEvaluator
) -> dict[str, Interval | None]:
    """The gain from a signal in each state.

    Keen users are signalled more, and so are tired more often. Lest tiredness seem to help, a user
    counts for less in a state the more of their events so far they have spent in it.
    """
    names = program.states.names
    if program.states.derived:
        states, names = np.where(states < 0, states, states % FATIGUE_LEVELS), _FATIGUE_NAMES
    events_so_far = np.cumsum(log.present, axis=0, dtype=np.float32)
    responses = {}
    for state, name in enumerate(names):
        if (cells := states == state).any():
            visits = np.maximum(np.cumsum(cells, axis=0, dtype=np.float32), 1)
            gain = evaluator.gain(cells * events_so_far / visits)
            responses[name] = gain.interval() if isinstance(gain, Gain) else None
    return responses
