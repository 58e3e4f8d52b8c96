"""A whole backtest: walk the log for each budget, then judge each policy's choices."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from crb.pipeline.arrays import Floats, Ints
from crb.pipeline.backtest import goals, quality
from crb.pipeline.backtest.assumed import assume_program
from crb.pipeline.backtest.contradictions import doubt_propensities, leaked_features
from crb.pipeline.backtest.curve import kw_by_share
from crb.pipeline.backtest.gain import Gain, Method, NotEstimable, OffPolicyEvaluator
from crb.pipeline.backtest.log_messages import LogMessages
from crb.pipeline.backtest.long_run import long_run_kwh_per_signal
from crb.pipeline.backtest.observed import Observed
from crb.pipeline.backtest.reach import find_reach
from crb.pipeline.backtest.result import Backtest, BudgetResult, PolicyResult
from crb.pipeline.backtest.verdict import verdict
from crb.pipeline.backtest.walk import Walk, walk
from crb.pipeline.engine.epoch import LARGE_FLEET
from crb.pipeline.intervals import Interval
from crb.pipeline.metering.baseline import PLACEBO_DAYS
from crb.pipeline.policies.names import LARGEST, LEARNER, LOGGED, RANDOM
from crb.pipeline.policies.registry import POLICIES, Policy
from crb.pipeline.shards import Runner
from crb.pipeline.tables.event_log import EventLog
from crb.schemas.errors import InputError
from crb.schemas.fields import HOUR_US
from crb.schemas.program import FATIGUE_LEVELS, Program

_FATIGUE_NAMES = ("0 (rested)", "1", "2", "3 (tired)")
_LOGGED_DESCRIPTION, _LOGGED_COLOUR = "What was really done.", "#26303a"


def backtest(
    log: EventLog,
    program: Program | None = None,
    budgets: Sequence[float] = (),
    after_event: Callable[[], None] = lambda: None,
    outcome_delay_hours: float = 0.0,
    users: pl.DataFrame | None = None,
    runner: Runner | None = None,
    policies: Mapping[str, Policy] = POLICIES,
) -> Backtest:
    """Return what each policy would have gained on the log.

    `budgets` replace the program's. `after_event` is called for each event and budget.
    """
    assumed, is_assumed, runner = [], program is None, runner or Runner()
    if program is None:
        assumption = assume_program(log, budgets[0] if budgets else None, "backtest")
        program, assumed = assumption.program, assumption.notes
    assumed += _timing(log, outcome_delay_hours)
    if LEARNER not in policies and "target_kw" in log.features:
        policies = {LEARNER: POLICIES[LEARNER], **policies}  # It sets the others' signals.
    warnings = _doubts_of_features(log, users)
    if doubt := doubt_propensities(log):
        log = replace(log, propensity=None)
        warnings.append(
            f"The log contradicts its propensity column: {doubt}. The column must be each user's "
            "chance of being signalled, also in the rows of users who were not. It is set aside."
        )
    observed = observe(log)
    evaluator = OffPolicyEvaluator(observed)
    reach = find_reach(log, evaluator.propensities)

    results = []
    each_budget: Sequence[float | None] = list(dict.fromkeys(budgets)) or [None]
    for budget in each_budget:
        messages = LogMessages(log, program, budget, outcome_delay_hours, users)
        if not messages.knows_load and all(each.needs_load for each in policies.values()):
            raise InputError(f"--policy {LARGEST} needs a load_kw column, in the log or in --users")
        walked = walk(
            messages, policies, after_event, assumed=is_assumed, runner=runner, reach=reach
        )
        # The verdict is about the learner, or else the first policy that is more than a yardstick.
        subject = min(walked.choices, key=lambda name: name in (LARGEST, RANDOM))
        judged = _judge_budget(subject, messages, evaluator, walked, runner)
        results.append(replace(judged, verdict=judged.verdict + reach.sentences))
        if budget == each_budget[0]:
            curves = {
                name: kw_by_share(evaluator, chosen.standing)
                for name, chosen in walked.choices.items()
            }
        if walked.unconverged:
            warnings.append(f"{walked.unconverged} of the learner's solves stopped early.")
    return Backtest(
        users=len(log.user_ids),
        start_us=log.start_us,
        assumed=assumed,
        warnings=[
            *warnings,
            *quality.method_warnings(observed, evaluator, results),
            *quality.log_warnings(log, observed, evaluator),
            *_doubts_of_learning(log, program, walked),
        ],
        quality=quality.log_facts(log, observed, evaluator),
        budgets=results,
        by_fatigue=program.states.derived,
        responses=_responses(log, program, walked.states, evaluator),
        subject=subject,
        curves=curves,
        descriptions={LOGGED: _LOGGED_DESCRIPTION}
        | {k: v.description for k, v in policies.items()},
        colours={LOGGED: _LOGGED_COLOUR} | {k: v.colour for k, v in policies.items()},
    )


def _doubts_of_features(log: EventLog, users: pl.DataFrame | None) -> list[str]:
    if users is None:
        return []
    doubts = [
        f"The feature {name} predicts the noise in the log's own outcomes, so it seems to have "
        "been computed from them. A policy that uses it has seen the future, and its gain is "
        "overstated. Remove the column, or give it as it stood before the first event."
        for name in leaked_features(log, users)
    ]
    if lacking := len({*log.user_ids} - {*users["user_id"]}):
        doubts.append(f"{lacking:,} of the log's users have no row of features.")
    return doubts


def _doubts_of_learning(log: EventLog, program: Program, walked: Walk) -> list[str]:
    doubts = []
    if walked.late_outcomes:
        doubts.append(
            f"{walked.late_outcomes:,} outcomes came more than {program.lateness_days:g} days "
            "after their event (lateness_days). They are scored, but no policy learned from them."
        )
    if len(log.user_ids) >= LARGE_FLEET:
        doubts.append(
            "To save time on so large a fleet, the learner learned anew only when the events had "
            "grown by a tenth, and paper-learner and restless by a quarter. That understates them "
            "a little."
        )
    return doubts


def observe(log: EventLog) -> Observed:
    """Return what the policies are scored with: the ex post estimate, if the log has it."""
    bias_kwh, noise_kwh = log.baseline_bias_kwh, log.baseline_noise_kwh
    known_bias_kwh = 0.0 if bias_kwh is None else np.nan_to_num(bias_kwh)
    reduction_kwh = (log.reduction_kwh - known_bias_kwh).astype(np.float32)
    if quality.is_zero_filled(log):
        reduction_kwh[~log.signalled] = np.nan
    online = Observed(
        hours=(log.end_us - log.start_us) / HOUR_US,
        present=log.present,
        signalled=log.signalled,
        reduction_kwh=reduction_kwh,
        debiased=np.zeros_like(log.present) if bias_kwh is None else ~np.isnan(bias_kwh),
        propensity=log.propensity,
        states=log.states,
        bias_error_kwh=None if noise_kwh is None else noise_kwh / PLACEBO_DAYS**0.5,
    )
    if log.ex_post_kwh is None:
        return online
    error_kwh = log.ex_post_error_kwh
    return replace(
        online,
        reduction_kwh=log.ex_post_kwh.astype(np.float32),
        online_kwh=reduction_kwh,
        lasting_error_kwh=None if error_kwh is None else np.nan_to_num(error_kwh),
    )


def _timing(log: EventLog, delay_hours: float) -> list[str]:
    delay = f"{delay_hours:g} hours after its event's end" if delay_hours else "as its event ends"
    if log.observed_us is not None:
        return [f"outcomes: each is known at its observed_at, or else {delay}"]
    return [f"outcomes: each is known {delay}"] if delay_hours else []


def _judge_budget(
    subject: str, messages: LogMessages, evaluator: OffPolicyEvaluator, walked: Walk, runner: Runner
) -> BudgetResult:
    """Score each policy's choices under one budget. The verdict is about `subject`."""
    chances: dict[str, Floats] = {name: each.probability for name, each in walked.choices.items()}
    signals = {name: evaluator.signals(each) for name, each in chances.items()}
    signals[LOGGED] = evaluator.signals(messages.log.signalled * np.float32(1))
    references = {
        name: evaluator.gain(chances[name]) for name in chances.keys() & {RANDOM, LARGEST}
    }
    references[LOGGED] = evaluator.logged_gain()
    policies = {}
    for name, count in signals.items():
        gain = references.get(name) or evaluator.gain(chances[name])
        policies[name] = _summarise(
            gain, count, references, signals[LOGGED], evaluator.scored_hours
        )

    # A model that was fitted to no proven effect would only dress up its noise. And where the
    # learner's own outcomes had to be replaced to score it, its model has their bias.
    own = policies[subject]
    if subject == LEARNER and own.is_proven and own.method is not Method.EX_POST:
        long_run = runner.persist(
            lambda: long_run_kwh_per_signal(messages.program, walked.last_epoch(), policies)
        )
        for name, kwh in long_run.items():
            policies[name] = replace(policies[name], model_long_run_kwh_per_signal=kwh)

    names = messages.program.contexts.names
    occurring = {names[event.context] for event in messages.events}
    worth = goals.worth(messages, evaluator, walked.choices)
    targets = goals.targets(messages, evaluator, walked.choices[subject])
    return BudgetResult(
        budget=messages.program.budget if messages.budget is None else messages.budget,
        verdict=verdict(subject, policies, worth.get(subject), targets),
        worth=worth,
        targets=targets,
        policies=policies,
        multipliers={name: each for name, each in walked.multipliers.items() if name in occurring},
    )


def _summarise(
    gain: Gain | NotEstimable,
    signals: float,
    references: dict[str, Gain | NotEstimable],
    logged_signals: float,
    hours: float,
) -> PolicyResult:
    """Return a policy's figures. `hours` is the total length of the scored events."""
    if isinstance(gain, NotEstimable):
        return PolicyResult(round(signals, 2), gain.reason)
    others = {
        name: other
        for name, other in references.items()
        if isinstance(other, Gain) and other is not gain and _comparable(gain, other)
    }
    versus = {name: gain.versus(other) for name, other in others.items()}
    ratio = None
    if LOGGED in others and gain.method is not Method.UNCORRECTED:
        ratio = gain.ratio_to(others[LOGGED])
    interval = gain.interval()
    return PolicyResult(
        round(signals, 2),
        kwh_per_signal=interval,
        versus_logged=versus.get(LOGGED),
        versus_random=versus.get(RANDOM),
        versus_largest=versus.get(LARGEST),
        method=gain.method,
        effective_sample_size=gain.effective_sample_size,
        supported_share=gain.supported_share,
        kwh_by_event=gain.kwh_per_signal.parts * signals * gain.supported_share,
        total_kwh=interval.times(signals),
        kw=interval.times(signals / hours),
        share_of_logged=ratio and ratio.times(signals / logged_signals),
    )


def _comparable(gain: Gain, other: Gain) -> bool:
    """Return whether both gains, or neither, have the baseline's bias in them."""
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
