"""What kWh for each signal cannot show: a season's worth at the program's prices, and targets."""

from collections.abc import Mapping

import numpy as np

from crb.pipeline.arrays import Floats
from crb.pipeline.backtest.gain import Gain, Method, OffPolicyEvaluator
from crb.pipeline.backtest.log_messages import LogMessages
from crb.pipeline.backtest.result import TargetResults, Worth
from crb.pipeline.backtest.walk import Choices
from crb.pipeline.policies.names import LARGEST, RANDOM


def worth(
    messages: LogMessages, evaluator: OffPolicyEvaluator, choices: Mapping[str, Choices]
) -> dict[str, Worth]:
    """Return each policy's worth, if the program has prices or limits."""
    program = messages.program
    contexts = [event.context for event in messages.events]
    values = np.array(program.by_context(program.rules.value_per_kwh))[contexts]
    costs = np.array(program.by_context(program.rules.signal_cost))[contexts]
    if not (program.rules.limited or program.rules.priced):
        return {}
    totals = {name: _total(evaluator, each.probability, values) for name, each in choices.items()}
    # With one price and no limits, a comparison in money would only repeat that in kWh.
    rivals = totals if program.rules.limited or np.ptp(values) else {}
    worths = {}
    for name, total in totals.items():
        if total:
            versus_random, versus_largest = (
                total.versus(rival) if (rival := rivals.get(other)) and other != name else None
                for other in (RANDOM, LARGEST)
            )
            cost = evaluator.signals(choices[name].probability * costs[:, None])
            gross = total.interval()
            worths[name] = Worth(gross, versus_random, versus_largest, cost, gross.less(cost))
    return worths


def targets(
    messages: LogMessages, evaluator: OffPolicyEvaluator, learner: Choices
) -> TargetResults | None:
    """Return how the learner did on the events with a target, or None if there are none.

    They are judged together, since one event's gain is too noisy to say whether it met its target.
    """
    asked_kwh = evaluator.scored * np.array([(x.target_kw or 0) * x.hours for x in messages.events])
    if not (has_one := asked_kwh > 0).any():
        return None
    total = _total(evaluator, learner.probability, has_one / asked_kwh.sum())
    return TargetResults(
        events=int(has_one.sum()),
        signals_per_event=float(learner.probability[has_one].sum(dtype=float) / has_one.sum()),
        logged_signals_per_event=float(messages.log.signalled[has_one].sum() / has_one.sum()),
        delivered_share=total.interval() if total else None,
    )


def _total(evaluator: OffPolicyEvaluator, chosen: Floats, weights: Floats) -> Gain | None:
    """The gains of all signals, each event's by its weight [T]."""
    if not weights.any():
        return None
    weighed = chosen * (weights / weights.max())[:, None].astype(np.float32)
    gain = evaluator.gain(weighed)
    if not isinstance(gain, Gain) or gain.method is Method.UNCORRECTED:
        return None
    return gain.times(float(chosen.sum(axis=1, dtype=float) @ (weights * evaluator.scored)))
