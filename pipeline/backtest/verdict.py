"""A backtest's result in plain words."""

from crb.pipeline.backtest.gain import Method
from crb.pipeline.backtest.intervals import Interval
from crb.pipeline.backtest.policies import LOGGED
from crb.pipeline.backtest.result import PolicyResult, Targets, Worth

METHOD_WORDS = {
    Method.WEIGHTING: "doubly robust weighting",
    Method.PLACEBO: "direct replay, less placebo bias",
    Method.UNCORRECTED: "direct replay, bias not removed",
}


def verdict(policies: dict[str, PolicyResult]) -> list[str]:
    learner, logged = policies["learner"], policies[LOGGED]
    gain = learner.kwh_per_signal
    if gain is None:
        sentences = [
            "This log cannot tell what the learner would have gained.",
            f"The reason is {learner.reason}.",
        ]
        if logged.kwh_per_signal:
            verb = "show" if logged.method is Method.UNCORRECTED else "gained"
            sentences.append(f"The logged signals {verb} {_each(logged.kwh_per_signal)}.")
        return sentences

    if learner.method is Method.UNCORRECTED:
        return [
            "This log cannot tell how much of the learner's gain is real.",
            f"Its choices show {_each(gain)}.",
            "Nothing in the log measures each baseline's error, which a ranking picks up as well.",
        ]
    if gain.low > 0:
        estimate, low, high = figures(gain)
        sentences = [
            f"The learner would have gained {estimate} kWh a signal.",
            f"The 95% interval is {low} to {high}.",
        ]
    elif gain.high < 0:
        sentences = [
            "The learner's signals would have raised use.",
            f"The estimate is {_each(gain)}.",
        ]
    else:
        sentences = [
            "This log shows no gain from the learner's signals.",
            f"The estimate is {_each(gain)}, which may be zero.",
        ]
    others = {
        "the logged signals": learner.versus_logged,
        "a lottery": learner.versus_random,
        "signalling the largest users": learner.versus_largest,
    }
    for other, difference in others.items():
        if difference:
            sentences.append(_compared(difference, other))
    if learner.versus_logged and not 0.8 <= learner.signals / logged.signals <= 1.25:
        sentences.append(
            f"It sends {learner.signals:,.0f} signals where the log has {logged.signals:,.0f}, "
            "and a smaller budget can be choosier."
        )
    if (long_run_kwh := learner.model_long_run_kwh_per_signal) is not None:
        sentences.append(
            "In the long run, with the fatigue that its own signals cause, the fitted model "
            f"expects {long_run_kwh:,.2f} kWh a signal."
        )
    return sentences


def on_goals(worth: Worth | None, targets: Targets | None) -> list[str]:
    sentences = []
    if worth:
        sentences.append(
            "At the program's prices, all its kWh are worth {} ({} to {}).".format(
                *figures(worth.total)
            )
        )
        rivals = {"a lottery": worth.versus_random, "the largest users": worth.versus_largest}
        for other, difference in rivals.items():
            if difference:
                sentences.append(
                    _compared(difference, other).replace("It ", "In that worth it ", 1)
                )
    if targets:
        sentences.append(
            f"In the events with a target ({targets.events}), it sends "
            f"{targets.signals_per_event:,.0f} signals on average, "
            f"and the log has {targets.logged_signals_per_event:,.0f}."
        )
        if share := targets.delivered_share:
            sentences.append(
                f"They deliver {share.estimate:.0%} of what was asked "
                f"({share.low:.0%} to {share.high:.0%})."
            )
    return sentences


def figures(interval: Interval, sign: str = "") -> tuple[str, str, str]:
    """The estimate and its ends, with as many decimals as the width calls for.

    >>> figures(Interval(1234.56, 1100.0, 1369.1)), figures(Interval(0.5, -0.0001, 1.0), "+")
    (('1,235', '1,100', '1,369'), ('+0.50', '+0.00', '+1.00'))
    """
    width = interval.high - interval.low
    decimals = 0 if width >= 20 else 3 if width < 0.03 else 2
    estimate, low, high = (
        f"{value:{sign}z,.{decimals}f}"
        for value in (interval.estimate, interval.low, interval.high)
    )
    return estimate, low, high


def _each(interval: Interval) -> str:
    return "{} kWh a signal (95% interval {} to {})".format(*figures(interval))


def _compared(difference: Interval, other: str) -> str:
    if difference.low > 0:
        return "It gains {} more than {other} ({} to {}).".format(*figures(difference), other=other)
    if difference.high < 0:
        less = Interval(-difference.estimate, -difference.high, -difference.low)
        return "It gains {} less than {other} ({} to {}).".format(*figures(less), other=other)
    _, low, high = figures(difference, "+")
    return f"It cannot be told apart from {other} ({low} to {high})."
