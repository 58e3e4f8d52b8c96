import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from crb.pipeline.records.event import Event
from crb.pipeline.records.ledger import Entry, pack_outcomes
from crb.pipeline.records.status import Status

USERS = 4
outcomes = st.tuples(
    st.integers(0, USERS - 1), st.integers(0, 5), st.booleans(), st.sampled_from([None, -1, 0, 2])
)


@given(st.lists(st.lists(outcomes, max_size=6), max_size=6), st.none() | st.integers(0, 5))
def test_each_user_has_the_last_outcome_known_by_then(batches, known_us):
    entry = Entry(Event("e", 0, 0, 1, 0))
    entry.write("status", np.arange(2), np.array([Status.EXPLORED, Status.CONTROL]))
    for batch in batches:
        columns = np.array(batch, float).reshape(-1, 4).T
        entry.add_outcomes(pack_outcomes(*columns), keep_replaced=True)
    past = entry.past(np.arange(USERS), known_us)

    for user in range(USERS):
        seen = [
            (time, signalled, -np.inf if kwh is None else -kwh, np.nan if kwh is None else kwh)
            for batch in batches
            for row, time, signalled, kwh in batch
            if row == user and (known_us is None or time <= known_us)
        ]
        _, signalled, _, kwh = max(seen, default=(0, user == 0, 0, np.nan))
        np.testing.assert_equal((past.signalled[user], past.reduction_kwh[user]), (signalled, kwh))


def test_users_who_joined_later_read_as_blank():
    entry = Entry(Event("e", 0, 0, 1, 0))
    entry.write("states", np.array([1, 0]), np.array([3, 2]))
    assert entry.read("states", np.array([0, 1, 2, 1000])).tolist() == [2, 3, -1, -1]


@pytest.mark.parametrize(("distinct", "cell_bytes"), [(3, 1), (1000, 2), (10**9, 8)])
def test_a_column_of_times_reads_as_written_in_the_fewest_bytes(distinct, cell_bytes):
    rng, entry, expected = (
        np.random.default_rng(0),
        Entry(Event("e", 0, 0, 1, 0)),
        np.full(9000, -1),
    )
    for size in [0, 1, 100, 300, 3000, 3000, 100]:
        rows = rng.permutation(size + 5000)[:size]
        expected[rows] = 2**50 + rng.integers(distinct, size=size)
        entry.write("observed_us", rows, expected[rows])
        np.testing.assert_equal(entry.read("observed_us", np.arange(9000)), expected)
        assert entry.latest_us() == max(expected.max(), 0)
    assert entry.columns["observed_us"].itemsize == cell_bytes
