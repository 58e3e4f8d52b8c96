from dataclasses import replace

import numpy as np
import pytest

from crb.pipeline.backtest.propensity import find_propensities
from tests.support.known_logs import simulate


def unlogged(signalled):
    events, users = signalled.shape
    observed = simulate("lottery", 0, users, events, propensities=False).observed
    return replace(observed, signalled=signalled)


@pytest.mark.parametrize("logger", ["lottery", "targeted", "best-so-far"])
def test_estimates_come_close_to_the_chances_that_were_used(logger):
    observed = simulate(logger, 0, users=400, events=80).observed
    found = find_propensities(replace(observed, propensity=None))
    assert found.estimated.all()
    assert np.abs(found.chance - observed.propensity).mean() < 0.06


def test_users_who_were_always_or_never_signalled_get_exactly_one_or_zero():
    signalled = np.random.default_rng(0).random((40, 30)) < 0.3
    signalled[:, :3], signalled[:, 3:6] = True, False
    chance = find_propensities(unlogged(signalled)).chance
    assert (chance[:, :3] == 1).all()
    assert (chance[:, 3:6] == 0).all()
    assert ((chance[:, 6:] > 0) & (chance[:, 6:] < 1)).all()


def test_users_whom_a_short_lottery_missed_still_had_their_chance():
    signalled = np.random.default_rng(0).random((5, 500)) < 0.2
    missed = ~signalled.any(axis=0)
    assert missed.sum() > 100
    assert find_propensities(unlogged(signalled)).chance[:, missed].min() > 0.1


def test_only_events_that_lack_or_contradict_their_propensities_are_estimated():
    observed = simulate("lottery", 0).observed
    logged = observed.propensity.copy()
    logged[3], logged[7] = np.nan, 0
    logged[9, observed.signalled[9].argmax()] = 0  # One signal astray.
    found = find_propensities(replace(observed, propensity=logged))
    assert np.flatnonzero(found.estimated).tolist() == [3, 7]
    assert np.flatnonzero(found.contradicted).tolist() == [7]
    assert (found.chance[~found.estimated] == logged[~found.estimated]).all()
    assert found.chance[7].mean() == pytest.approx(observed.signalled[7].mean(), abs=0.01)
