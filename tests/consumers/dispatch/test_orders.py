import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from crb.consumers.dispatch.orders import Orders
from crb.schemas.errors import InputError
from tests.support.openadr import decision, hours_from_now, records

TIMES = hours_from_now(1), hours_from_now(2)
LOG = records(
    [
        *decision("e", ["a", "b", "c"], *TIMES, parts=3),
        *decision("f", ["d"], *TIMES),
        *decision("e", ["b", "c", "d", "e"], *TIMES, parts=2, revision=1),
        *decision("f", [], *TIMES, revision=1, missed=True),
    ]
)


@given(st.lists(st.tuples(st.integers(1, 4), st.booleans()), min_size=7, max_size=7))
def test_restarts_and_batches_that_are_read_twice_change_nothing(batches):
    orders, position = Orders(), 0
    for size, twice in batches:
        for _ in range(1 + twice):
            orders.read(LOG[position : position + size])
        saved, orders, position = json.dumps(orders.save()), Orders(), position + size
        orders.restore(json.loads(saved))
        assert all(len(x.selected) in (1, 3, 4) for x in orders.by_event.values())
    found = {
        key: (x.revision, sorted(x.selected), x.released) for key, x in orders.by_event.items()
    }
    assert found == {"e": (1, ["b", "c", "d", "e"], ["a"]), "f": (1, ["d"], [])}


def test_a_bad_record_is_passed_over_but_a_newer_one_stops_the_dispatcher():
    assert [each.reason for each in Orders().read(records([b"{"]))] == ["malformed"]
    with pytest.raises(InputError, match="upgrade crb"):
        Orders().read(records(decision("e", [], *TIMES, version=2)))
