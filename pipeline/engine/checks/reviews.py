"""Stores the operator's reviews, which accept or exclude an event's outcomes."""

from crb.schemas.doubts import OutcomeReview, Review
from crb.schemas.fields import to_micros

# Of two reviews with the same time, the more cautious wins.
_CAUTION: dict[Review, int] = {"accept": 0, "check": 1, "exclude": 2}
SavedReview = tuple[str, int, Review]


class Reviews:
    """The operator's latest review of each event.

    A review is a judgement and not an observation, so it holds at once.

    Its time only orders it among the event's reviews, whatever the order in which they arrive.
    """

    def __init__(self) -> None:
        self._latest: dict[str, tuple[int, Review]] = {}

    def take(self, message: OutcomeReview) -> None:
        given = to_micros(message.observed_at), message.review
        both = given, self._latest.get(message.event_id, given)
        self._latest[message.event_id] = max(both, key=lambda x: (x[0], _CAUTION[x[1]]))

    def of(self, event_id: str) -> Review:
        return self._latest[event_id][1] if event_id in self._latest else "check"

    def save(self) -> list[SavedReview]:
        return [(event_id, *latest) for event_id, latest in self._latest.items()]

    def restore(self, saved: list[SavedReview]) -> None:
        self._latest = {event_id: (at_us, review) for event_id, at_us, review in saved}
