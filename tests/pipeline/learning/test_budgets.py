import numpy as np

from crb.pipeline.learning.budgets import expected_budgets
from tests.support.evidence import program_of


def expected(contexts, brought):
    program = program_of(contexts=3, budget={"c0": 10, "c1": 0.5, "c2": 30})
    return expected_budgets(program, np.array(contexts), np.array(brought, float), 100).tolist()


def test_without_budgets_of_their_own_events_have_the_programs():
    assert expected([], []) == expected([0, 1], [None, None]) == [10, 50, 30]


def test_counts_and_shares_are_averaged_and_none_passes_the_fleet():
    assert expected([0, 0, 1, 2], [0.2, None, 1000, None]) == [15, 100, 30]


def test_a_new_context_follows_the_others_and_old_events_drop_out():
    assert expected([0] * 11, [90] + [4] * 10) == [4, 4, 4]
