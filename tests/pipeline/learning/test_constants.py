"""The learner's constants are marked, and each switch of the ablation benchmark does something."""

import re
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest

from benchmarks.ablation import PARTS
from crb.pipeline.learning import constants
from crb.pipeline.learning.shared_estimate import SharedEstimate
from crb.pipeline.records.evidence import ShardedEvidence
from tests.support.evidence import evidence_of, program_of


def test_each_constant_says_where_its_value_comes_from():
    source = Path(constants.__file__).read_text()
    comments = re.findall(r"^((?:#.*\n)*)[A-Z_, ]+ = ", source, re.MULTILINE)
    assert len(comments) > 50
    assert [x for x in comments if not re.match(r"# (Derived|Conventional|Tuned)\b", x)] == []


def learned():
    """All that is fitted, on a fleet that gives every part something to do."""
    rng = np.random.default_rng(0)
    signalled, load_kw = rng.random((14, 200)) < 0.4, rng.lognormal(0, 0.5, 200)
    patience = rng.geometric(0.2, 200)
    true = load_kw * np.exp(-0.25 * np.cumsum(signalled, axis=0)) * rng.lognormal(0, 0.3, 200)
    true *= rng.lognormal(0, 0.7, (2, 200))[np.arange(14) % 2] * (np.arange(14)[:, None] < patience)
    kwh = signalled * true + 0.1 * rng.standard_t(3, signalled.shape)
    kwh[3, 0] = 1000
    events = {"contexts": np.arange(14) % 2, "covariates": {"x": rng.normal(size=14)}}
    evidence = evidence_of(signalled, kwh, expected_kwh=2.0, load_kw=load_kw, **events)
    shared = SharedEstimate.fit(ShardedEvidence.of(evidence), program_of(2, None))
    return shared.estimator.terms, shared.apply(evidence, False).responses.optimism.tobytes()


@pytest.fixture(scope="module")
def whole():
    return learned()


# Beside a clear effect, the odds of helping add less than a float can hold. Users' own deviations
# need more events than this fleet has, so test_pooled.py switches them off instead.
@pytest.mark.parametrize("part", sorted(PARTS.keys() - {"odds of helping", "own deviations"}))
def test_switching_a_part_off_changes_what_is_learned(whole, part):
    with patch.multiple(constants, **PARTS[part]):
        assert learned() != whole
