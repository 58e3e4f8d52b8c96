import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from crb.pipeline.records.event import Event
from crb.pipeline.records.status import ELIGIBLE, Status, is_selected
from crb.pipeline.selection.decide import Scores, decide
from tests.support.rig import program_with

EVENT = Event("e", 0, 0, 1, context=1)
MULTIPLIERS = np.array([0.0, 2.0])


@given(
    users=st.lists(
        st.tuples(st.integers(-4, 4), st.sampled_from([ELIGIBLE, Status.RESTING])), max_size=30
    ),
    budget=st.integers(0, 35),
    epsilon=st.floats(0, 1),
    control_share=st.floats(0, 0.9),
    seed=st.integers(0, 99),
)
def test_no_slot_goes_past_the_budget_or_to_the_ineligible_or_harmful(
    users, budget, epsilon, control_share, seed
):
    index, status = np.array(users, int).reshape(-1, 2).T
    program = program_with(
        budget=budget,
        seed=seed,
        exploration={"start": epsilon},
        rules={"control_share": control_share},
    )
    selection = decide(program, EVENT, 0, status, Scores(index * 1.0, index * 1.0, MULTIPLIERS))
    selected, allowed = is_selected(selection.status), (status == ELIGIBLE) & (index > -2)
    assert selected.sum() == min(budget, (allowed & (selection.status != Status.CONTROL)).sum())
    assert not (selected & ~allowed).any()
    assert (selection.probability[~allowed] == 0).all()
    assert (selection.probability[selected] > 0).all()
    assert (selection.probability <= 1).all()


def test_the_papers_mode_and_fill_budget_signal_even_the_harmful():
    scores = Scores(np.full(5, -9.0), np.zeros(5), MULTIPLIERS)

    def signals(**settings):
        selection = decide(program_with(**settings), EVENT, 0, np.full(5, ELIGIBLE), scores)
        return is_selected(selection.status).sum()

    assert signals() == 0
    assert signals(exploration={"mode": "paper"}) == signals(rules={"fill_budget": True}) == 2
