"""Explains why a user was or was not selected, from the decision alone."""

from dataclasses import dataclass

from crb.schemas.errors import InputError
from crb.schemas.outputs import Decision, StatusName

_RANKED = {"selected", "explored", "outranked"}
_WHY: dict[StatusName, str] = {
    "selected": "their index was among the highest",
    "explored": "they were drawn for one of the random slots, which keep the model learning",
    "outranked": "other users' indices were at least as high, and the budget ran out",
    "control": "they were drawn for the control group, which measures the savings",
    "not_worth": "a signal was expected to cost more, now and in later fatigue, than it gives",
    "unavailable": "they had opted out for a period that overlaps the event, or may have",
    "resting": (
        "another of their signals overlaps this event's target, or is closer to the event than "
        "min_rest_hours"
    ),
    "at_limit": "this event would take them past max_signals or max_hours",
    "other_zone": "they are in none of the event's zones",
    "cancelled": "the event was cancelled",
    "missed": "the event could not be decided, as its notes explain, so nobody was selected",
}


@dataclass(frozen=True)
class Explanation:
    event_id: str
    user_id: str
    selected: bool
    status: str
    reason: str
    context: str
    state: str | None
    probability: float
    index: float | None
    rank: int | None  # Among `candidates`, from 1; users who tie share the better rank.
    candidates: int
    lowest_selected_index: float | None  # Leaving out the random slots.
    reserve: float | None  # What the index has given up for later events.
    expected_kwh: float | None
    budget: int
    model: str | None


def explain(decision: Decision, user_id: str) -> Explanation:
    """Return one user's status in a decision, with its reason and the figures behind it.

    Raises `InputError` if the user was not enrolled for the event.
    """
    users = decision.users
    if user_id in decision.released and user_id not in users.user_id:
        raise InputError(
            f"user {user_id!r} has left, and was released by revision {decision.revision} "
            f"of event {decision.event_id!r}"
        )
    if user_id not in users.user_id:
        raise InputError(
            f"user {user_id!r} was not enrolled when event {decision.event_id!r} was announced, "
            "so they could not be selected; check the id and the enrollments"
        )
    row = users.user_id.index(user_id)
    status, state = users.status[row], users.state[row]
    index = users.index[row] if users.index else None
    scored = list(zip(users.status, users.index or [], strict=False))
    rank, reason = None, _WHY[status]
    if status in _RANKED and index is None:
        reason = "there was no model yet, so the choice was by lot"
    elif status in _RANKED and index is not None:
        if decision.model is None and status != "explored":
            reason = "there was no model yet, so users were ranked by their load"
        rank = 1 + sum(other > index for each, other in scored if each in _RANKED)
    reserve = users.reserve[row] if users.reserve else None
    lowest = min((i for each, i in scored if each == "selected"), default=None)
    if status == "outranked" and decision.target_kw and decision.signals < decision.budget:
        reason = "users with a higher index were enough for the target"
    if index is not None and reserve and status in ("outranked", "not_worth"):
        # With slots to spare, a signal need only be worth more than nothing.
        spare = decision.signals < decision.budget and not decision.target_kw
        bar = -decision.multipliers[decision.context] if spare or lowest is None else lowest
        if index + reserve > bar:
            reason = "they were kept for a hotter day, or another when their signal is worth more"
            if decision.target_kw:
                reason = (
                    "their signals were kept for later events, and others could meet the target"
                )
    if decision.revision and user_id in decision.released:
        reason += f"; revision {decision.revision} released them"
    elif decision.revision and user_id in decision.selected and user_id not in decision.added:
        reason = f"they had been signalled already, so revision {decision.revision} kept them"
    return Explanation(
        event_id=decision.event_id,
        user_id=user_id,
        selected=status in ("selected", "explored"),
        status=status,
        reason=reason,
        context=decision.context,
        state=None if state is None else decision.states[state],
        probability=users.probability[row],
        index=index,
        rank=rank,
        candidates=sum(each in _RANKED for each in users.status),
        lowest_selected_index=lowest,
        reserve=reserve,
        expected_kwh=users.expected_kwh[row] if users.expected_kwh else None,
        budget=decision.budget,
        model=decision.model,
    )
