import numpy as np
import pytest

from crb.pipeline.records.roster import Roster


@pytest.mark.parametrize("seed", range(20))
def test_a_run_of_names_in_order_finds_the_same_rows_as_a_search(seed):
    rng = np.random.default_rng(seed)
    names = [f"u{each}" for each in rng.permutation(400)]
    roster = Roster(names[:380])
    roster.sorted_rows()
    roster.add(names[380:390])
    run = sorted(names[: rng.choice([380, 390, 400])])[rng.integers(300) :][:100]
    if seed % 3 == 0:
        run[rng.integers(100)] = rng.choice([None, "u7", "zz"])
    assert roster.find(run).tolist() == [names.index(x) if x in names[:390] else -1 for x in run]
