"""What a decision says of topics that an open transaction has blocked."""

from collections.abc import Iterator

from crb.consumers.runtime.log_session import LogSession

_MAY_HIDE = {
    "enrollments": "opt-outs may be hidden behind it, so a user who has left may be selected",
    "observations": "newer states may be hidden behind it",
    "outcomes": "reports of who was signalled may be hidden behind it, and missing from the limits",
    "contexts": "a change to this event may be hidden behind it",
    "models": "a newer model may be hidden behind it",
}
_HOLD_EVENTS_UP = ("contexts", "decisions")


def blockage_notes(session: LogSession, received_us: int) -> Iterator[str]:
    """Yield a note on each blocked topic, for an event that the log took at `received_us`."""
    blockages = session.cursors.blockages
    for kind, risk in _MAY_HIDE.items():
        # Reads have waited for the others, whereas a model is often just being published.
        if blockages.blocked(kind) if kind == "models" else blockages.seconds(kind):
            yield f"{session.topic(kind)} is blocked by an open transaction: {risk}"
    for kind in _HOLD_EVENTS_UP:
        if blockages.last_blocked_us.get(kind, -1) >= received_us and not blockages.seconds(kind):
            yield f"{session.topic(kind)} was blocked by an open transaction, which held this up"
