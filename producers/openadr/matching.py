"""Which of a utility event's requests is which of the program's events. Intervals have no name."""

from collections.abc import Callable, Sequence

from crb.producers.openadr.announcements import Announcement
from crb.producers.openadr.requests import Request


def differences(
    known: Sequence[Announcement], requests: Sequence[Request], now_us: int
) -> list[tuple[Announcement | None, Request | None]]:
    """Pairs to act on: both for a revision, no request for a cancellation, and else a new event.

    An event that has ended, or that the operator has cancelled, is left alone.
    """
    events, asked = [each for each in known if not each.own.cancelled], list(requests)

    def pair_off(
        fits: Callable[[Announcement, Request], bool],
    ) -> list[tuple[Announcement, Request]]:
        pairs = []
        for event in list(events):
            if request := next((each for each in asked if fits(event, each)), None):
                events.remove(event)
                asked.remove(request)
                pairs.append((event, request))
        return pairs

    pair_off(Announcement.asks_for)
    events[:] = [each for each in events if each.span.end_us > now_us]
    changed = pair_off(lambda event, request: event.origin.span.overlap_us(request.span) > 0)
    asked[:] = [each for each in asked if each.span.end_us > now_us]
    # One that has begun cannot be moved: its users have already acted.
    changed += pair_off(lambda event, _: event.span.start_us > now_us)
    found: list[tuple[Announcement | None, Request | None]] = [
        (event, request)
        for event, request in (*changed, *((each, None) for each in events))
        if not event.holding.cancelled
    ]
    return found + [(None, request) for request in asked]
