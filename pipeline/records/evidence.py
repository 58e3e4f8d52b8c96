"""What the learner knows: a grid of T events, oldest first, by N users."""

from dataclasses import dataclass

from crb.pipeline.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Evidence:
    """A transition is counted from event t to t + 1 only where both states are known."""

    contexts: Ints  # [T]
    hours: Floats  # [T], each event's length
    budgets: Floats  # [T], the count or share that each event brought, or NaN for the program's
    states: Ints  # [T, N] int8, as the decider used them, or UNKNOWN
    signalled: Bools  # [T, N], who really was signalled
    reduction_kwh: Floats  # [T, N] float32, NaN where unknown
    cohorts: Ints  # [N], from 0, or UNKNOWN
    enrolled: Bools  # [N], who still competes for the budget; the others only inform the priors
