import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from crb.pipeline.records.timeline import Timeline, pack_facts

small = st.integers(0, 4)


@given(st.lists(st.tuples(small, small, small, small), max_size=25), small, small, small)
def test_answers_equal_a_plain_search_also_after_forgetting(facts, known, at, horizon):
    timeline = Timeline()
    for fact in facts:
        timeline.add(pack_facts(*np.array([fact]).T))
    timeline.forget_before(min(horizon, known, at))
    expected = {}
    for row, observed, start, value in facts:
        if observed <= known and start <= at:
            expected[row] = max(expected.get(row, ()), (start, observed, value))
    found = timeline.in_force(known, at).tolist()
    assert sorted((row, (start, seen, value)) for row, seen, start, value in found) == sorted(
        expected.items()
    )


def test_forgetting_leaves_one_fact_a_user():
    timeline, times = Timeline(), np.arange(100)
    timeline.add(pack_facts(times % 3, times, times, times))
    timeline.forget_before(99)
    assert sorted(timeline.facts["value"]) == [97, 98, 99]
