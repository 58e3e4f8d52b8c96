"""What a pass over a fleet says of each user, which is all that the search for prices needs."""

from typing import Protocol

from crb.pipeline.arrays import Floats

# The columns of a user's totals. The policy's signals in each context follow them.
VALUE, REWARD, IDLE_REWARD, MAGNITUDE, SIGNALS = range(5)


class PricedUsers(Protocol):
    """Users who are each solved alone, at a price for each context."""

    users: int

    def respond(self, multipliers: Floats, accuracy: float) -> Floats:
        """Each user's totals [n, SIGNALS + G]. An infinite multiplier forbids signals."""
