from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from crb import InputError, Problem, solve
from crb.pipeline.planning import paper, search, subproblems
from crb.pipeline.planning.chain import context_chain
from crb.pipeline.planning.sharded import ShardedProblem, ShardedUsers
from crb.pipeline.planning.solve import indices_at
from crb.pipeline.planning.totals import VALUE
from tests.support.known_models import joint_value, plain_values, random_arrays, relaxed_optimum


def identical_users(arrays, rng):
    for name in ("transitions", "rewards"):
        arrays[name][:] = arrays[name][0]


def cyclic_contexts(arrays, rng):
    arrays["context_transitions"] = np.roll(np.eye(len(arrays["budgets"])), 1, axis=1)


def unreachable_contexts(arrays, rng):
    certain = np.eye(len(arrays["budgets"]))
    arrays["context_transitions"] = certain[
        rng.integers(0, len(certain) // 2 + 1, len(certain)) - 1
    ]
    arrays["initial_context"] = certain[0]


def certain_moves(arrays, rng):
    arrays["transitions"] = np.eye(len(arrays["initial_states"]))[arrays["transitions"].argmax(-1)]


def zero_budgets(arrays, rng):
    arrays["budgets"][::2] = 0


def ample_budgets(arrays, rng):
    arrays["budgets"][-2:] = len(arrays["rewards"]) + rng.integers(2)


def rewards_without_signals(arrays, rng):
    arrays["rewards"][..., 0] = rng.normal(0, 3, arrays["rewards"].shape[:-1])


def negative_rewards(arrays, rng):
    arrays["rewards"] -= 7


def costly_signals(arrays, rng):
    arrays["rewards"][..., 1] -= 3


def one_giant(arrays, rng):
    arrays["rewards"][-1] *= 1000


TWISTS = [
    identical_users,
    cyclic_contexts,
    unreachable_contexts,
    certain_moves,
    zero_budgets,
    ample_budgets,
    rewards_without_signals,
    negative_rewards,
    costly_signals,
    one_giant,
]


def twisted(twists, seed=0, **sizes):
    arrays = random_arrays(seed, **sizes)
    for twist in twists:
        twist(arrays, np.random.default_rng(seed))
    return arrays


def assert_certified(solution, optimum, tolerance):
    """The optimum lies between the bound and the feasible value that the gap stands for."""
    lp_error = 1e-8 * abs(optimum) + 1e-12
    assert solution.converged
    assert solution.gap <= tolerance
    assert solution.bound >= optimum - lp_error
    assert solution.bound - solution.gap * abs(solution.bound) <= optimum + lp_error


@pytest.mark.slow
@settings(max_examples=250)
@given(
    twists=st.lists(st.sampled_from(TWISTS), max_size=4, unique=True),
    seed=st.integers(0, 10_000),
    users=st.integers(1, 12),
    contexts=st.integers(1, 7),
    states=st.integers(1, 7),
    discount=st.sampled_from([0.5, 0.9, 0.97, 0.999]),
    concentration=st.sampled_from([0.05, 1.0]),
    tolerance=st.sampled_from([1e-2, 1e-3, 1e-6]),
    unit=st.sampled_from([1.0, 1e3, 1e-3]),
)
def test_bound_and_gap_bracket_the_joint_lp(twists, seed, tolerance, unit, **sizes):
    arrays = twisted(twists, seed, **sizes)
    arrays["rewards"] *= unit
    solution = solve(Problem.from_arrays(**arrays), tolerance=tolerance)
    assert_certified(solution, relaxed_optimum(arrays), tolerance)


@pytest.mark.parametrize("method", ["fast", "paper"])
@pytest.mark.parametrize("twist", TWISTS)
def test_both_methods_handle_each_hard_case(twist, method):
    arrays = twisted([twist], users=4)
    solution = solve(Problem.from_arrays(**arrays), method=method, tolerance=5e-3)
    assert_certified(solution, relaxed_optimum(arrays), 5e-3)
    q = plain_values(arrays, solution.multipliers)
    size = np.abs(arrays["rewards"]).max()
    np.testing.assert_allclose(solution.indices, q[..., 1] - q[..., 0], atol=5e-4 * size)
    assert (solution.multipliers >= 0).all()


@pytest.mark.slow
@pytest.mark.parametrize(("contexts", "states"), [(24, 2), (24, 9), (1, 32), (5, 32)])
def test_other_sizes(contexts, states):
    arrays = random_arrays(1, users=3, contexts=contexts, states=states)
    solution = solve(Problem.from_arrays(**arrays), tolerance=1e-6)
    assert_certified(solution, relaxed_optimum(arrays), 1e-6)


@pytest.mark.parametrize("seed", range(30))
def test_certificate_holds_on_cycles_where_overshooting_is_unstable(seed):
    arrays = twisted([cyclic_contexts], seed, users=1, contexts=6, states=2, concentration=0.02)
    assert_certified(solve(Problem.from_arrays(**arrays)), relaxed_optimum(arrays), 1e-3)


@pytest.mark.parametrize("seed", range(8))
def test_index_policy_is_below_the_exact_optimum_is_below_the_bound(seed):
    arrays = twisted(TWISTS[seed : seed + 1], seed, users=3, contexts=2, states=3)
    solution = solve(Problem.from_arrays(**arrays), tolerance=1e-6)
    by_index, best = joint_value(arrays, solution.indices), joint_value(arrays)
    assert by_index - 1e-8 <= best <= solution.bound + 1e-8
    assert best - by_index < 0.05 * abs(best)


@pytest.mark.slow
@pytest.mark.parametrize("tolerance", [1e-3, 1e-6])
@pytest.mark.parametrize("twists", [[], [zero_budgets], [negative_rewards]])
@pytest.mark.parametrize("kinds", [2, 200])
def test_a_sampled_fleet_matches_the_lp_of_the_users_it_repeats(kinds, twists, tolerance):
    few = twisted(twists, users=kinds, states=3)
    copies = 8000 // kinds
    many = few | {"budgets": few["budgets"] * copies}
    for name in ("transitions", "rewards"):
        many[name] = np.repeat(few[name], copies, axis=0)
    solution = solve(Problem.from_arrays(**many), tolerance=tolerance)
    assert_certified(solution, copies * relaxed_optimum(few), tolerance)
    by_kind = solution.indices.reshape(kinds, copies, -1)
    assert (by_kind == by_kind[:, :1]).all()


def test_a_large_varied_fleet_is_certified_in_two_passes():
    problem = Problem.from_arrays(**random_arrays(users=30_000, states=3))
    solution = solve(problem)
    assert solution.iterations <= 2
    assert_certified(solution, solve(problem, tolerance=1e-6).bound, 1e-3)


@pytest.mark.slow
def test_a_part_of_the_fleet_can_close_the_gap_in_place_of_a_second_pass(monkeypatch):
    helped = 0
    for seed in range(4):
        problem = Problem.from_arrays(**random_arrays(seed=seed, users=60_000, states=3))
        solution = solve(problem, tolerance=1e-4)
        assert_certified(solution, solve(problem, tolerance=1e-6).bound, 1e-4)
        with monkeypatch.context() as patched:
            patched.setattr("crb.pipeline.planning.fast._ONE_GROUP_IN", ())
            helped += solution.iterations < solve(problem, tolerance=1e-4).iterations
    assert helped


def test_some_groups_solved_alone_have_the_totals_that_they_have_in_a_full_pass():
    problem = Problem.from_arrays(**random_arrays(users=500, states=3))
    fleet = ShardedUsers(ShardedProblem.of(problem), context_chain(problem), np.arange(0, 500, 7))
    multipliers, groups = np.full(problem.contexts, 0.1), np.arange(fleet.users - 1) % 4 == 1
    expected = fleet.respond(multipliers, 1e-6)[:-1][groups].sum(axis=0)
    np.testing.assert_allclose(fleet.respond_in_part(multipliers, groups, 1e-6), expected)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_a_large_fleet_in_which_users_tie_is_certified_in_four_passes(seed):
    few, copies = random_arrays(seed=seed, users=2, contexts=6, states=8), 30_000
    many = few | {"budgets": np.full(6, 0.4 * copies)}
    for name in ("transitions", "rewards"):
        many[name] = np.repeat(few[name].astype(np.float32), copies, axis=0)
    solution = solve(Problem.from_arrays(**many))
    assert solution.iterations <= 4
    assert_certified(solution, copies * relaxed_optimum(few | {"budgets": np.full(6, 0.4)}), 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(20, 30))
def test_a_loose_upper_bound_does_not_stall_the_search(seed, monkeypatch):
    arrays = random_arrays(seed=seed, users=40, contexts=6) | {"budgets": np.full(6, 8.0)}
    for name in ("transitions", "rewards"):  # As in three contexts that were never tried.
        arrays[name][:, :3] = arrays[name][0, 0]
    optimum, respond = relaxed_optimum(arrays), subproblems.Subproblems.respond

    def loosely(self, multipliers, accuracy):
        totals = respond(self, multipliers, accuracy)
        totals[:, VALUE] += 0.8e-4 * optimum / len(totals)
        return totals

    monkeypatch.setattr(subproblems.Subproblems, "respond", loosely)
    solution = solve(Problem.from_arrays(**arrays), tolerance=1e-4)
    assert solution.iterations < 15
    assert_certified(solution, optimum, 1e-4)


def test_identical_users_tie_exactly_whoever_stands_beside_them():
    arrays = random_arrays(users=50)
    for name in ("transitions", "rewards"):
        arrays[name][[13, 49]] = arrays[name][0]
    indices = solve(Problem.from_arrays(**arrays)).indices
    assert (indices[[13, 49]] == indices[0]).all()


def test_users_who_differ_only_in_their_moves_are_not_merged():
    arrays = twisted([identical_users], users=20)
    arrays["transitions"][7] = random_arrays(1)["transitions"][0]
    q = plain_values(arrays, np.array([1.0, 0.0, 3.0]))
    indices = indices_at(Problem.from_arrays(**arrays), [1, 0, 3])
    np.testing.assert_allclose(indices, q[..., 1] - q[..., 0], atol=1e-5)


def test_the_bits_do_not_depend_on_threads(monkeypatch):
    problem = Problem.from_arrays(**random_arrays(users=6000, states=5))
    monkeypatch.setattr(subproblems, "_cores", lambda: 1)
    alone = solve(problem)
    monkeypatch.setattr(subproblems, "_cores", lambda: 5)
    with ThreadPoolExecutor(2) as pool:
        for other in pool.map(solve, [problem] * 2):
            assert (other.bound, other.gap) == (alone.bound, alone.gap)
            assert np.array_equal(other.indices, alone.indices)


def test_a_warm_start_saves_passes_and_a_bad_one_does_no_harm():
    arrays = random_arrays(users=100)
    problem, optimum = Problem.from_arrays(**arrays), relaxed_optimum(arrays)
    exact = solve(problem, tolerance=1e-6)
    warm, lost = solve(problem, warm_start=exact.multipliers), solve(problem, warm_start=[1e6] * 3)
    assert_certified(warm, optimum, 1e-3)
    assert_certified(lost, optimum, 1e-3)
    assert warm.iterations < solve(problem, warm_start=[0, 0, 0]).iterations


def test_signals_forbidden_by_a_huge_cost_do_not_blur_the_certificate():
    arrays = random_arrays()
    arrays["rewards"][:, :, 0, 1] = -1e3
    optimum = relaxed_optimum(arrays)
    arrays["rewards"][:, :, 0, 1] = -1e20
    assert_certified(solve(Problem.from_arrays(**arrays), tolerance=1e-6), optimum, 1e-6)


@pytest.mark.parametrize("method", ["fast", "paper"])
def test_nothing_to_gain(method):
    arrays = random_arrays()
    arrays["rewards"][:] = 0
    solution = solve(Problem.from_arrays(**arrays), method=method)
    assert (solution.bound, solution.gap, solution.converged) == (0, 0, True)
    assert not solution.indices.any()


@pytest.mark.parametrize("method", ["fast", "paper"])
def test_a_search_cut_short_says_so_and_its_bound_holds(method, monkeypatch):
    monkeypatch.setattr(search, "_MOST_PASSES", 1)
    monkeypatch.setattr(paper, "_MOST_ITERATIONS", 2)
    arrays = random_arrays()
    solution = solve(Problem.from_arrays(**arrays), method=method, tolerance=1e-6)
    assert not solution.converged
    assert solution.bound * (1 - solution.gap) < relaxed_optimum(arrays) < solution.bound


def test_an_empty_fleet_has_nothing_to_plan():
    solution = solve(replace(Problem.from_arrays(**random_arrays()), users=0))
    assert (solution.indices.shape, solution.converged) == ((0, 3, 4), True)


def test_an_unchecked_model_with_nan_is_refused():
    arrays = random_arrays()
    problem = Problem.from_arrays(**arrays)
    arrays["transitions"][4, 1, 2, 1, 0] = np.nan
    with pytest.raises(InputError, match="user 4"):
        solve(problem)


@pytest.mark.parametrize(
    "option",
    [{"method": "quick"}, {"tolerance": 0}, {"tolerance": np.nan}, {"warm_start": [1, -1, 1]}],
)
def test_bad_options_are_named(option):
    with pytest.raises(InputError, match=next(iter(option))):
        solve(Problem.from_arrays(**random_arrays()), **option)
