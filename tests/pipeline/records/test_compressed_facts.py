import numpy as np
import pytest

from crb.pipeline.records.compressed_facts import CompressedFacts
from crb.pipeline.records.timeline import FACT, pack_facts


@pytest.mark.parametrize("seed", range(5))
def test_facts_come_back_as_they_were_added_across_a_save(seed):
    rng = np.random.default_rng(seed)
    sizes = rng.choice([0, 1, 100, 7999, 8000, 20_000], 8)
    batches = [np.frombuffer(rng.bytes(size * FACT.itemsize), FACT) for size in sizes]
    facts = CompressedFacts()
    for batch in batches:
        facts.add(batch)
        facts = CompressedFacts.restore(facts.save())
    assert facts.size == sizes.sum()
    assert facts.timeline().facts.tobytes() == b"".join(each.tobytes() for each in batches)


def test_facts_that_arrive_together_take_little_more_than_their_values():
    users, at_us = 3 * 8000, np.array(1_700_000_000_000_000)
    values = np.random.default_rng(0).integers(2**32, size=users)
    facts = CompressedFacts.of(pack_facts(np.arange(users), at_us, at_us, values))
    assert sum(block.nbytes for block in facts.blocks) + facts.rest.nbytes < 5 * users
