import random
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from crb.consumers.runtime.checkpoint import Checkpoint
from crb.pipeline.records.ledger import OUTCOME
from crb.schemas.errors import InputError

STATE = {"offset": 0, "arrays": [np.arange(5000.0), np.zeros(3, OUTCOME)], "text": ["npy"]}


def test_state_comes_back_whole_and_old_arrays_are_dropped(tmp_path):
    checkpoint = Checkpoint(tmp_path / "new", "learner")
    assert checkpoint.load() is None
    for number in range(20):
        assert checkpoint.save({"array": np.full(10_000, number)})
    assert checkpoint.path.stat().st_size < 4 * 80_000
    checkpoint.save(STATE)
    np.testing.assert_equal(checkpoint.load(), STATE)


def test_damage_is_never_loaded_as_state(tmp_path):
    checkpoint = Checkpoint(tmp_path, "learner")
    checkpoint.save(STATE)
    sound, draw, refused = checkpoint.path.read_bytes(), random.Random(3), 0
    for trial in range(60):
        at = draw.randrange(len(sound))
        flipped = sound[:at] + bytes([sound[at] ^ 0x55]) + sound[at + 1 :]
        checkpoint.path.write_bytes(flipped if trial % 2 else sound[:at])
        state = checkpoint.load()
        refused += state is None
        if state is not None:
            np.testing.assert_equal(state, STATE)
    assert refused > 40
    assert (tmp_path / "learner.damaged").exists()


def test_a_newer_format_is_refused_and_left_alone(tmp_path):
    checkpoint = Checkpoint(tmp_path, "decider")
    checkpoint.save(STATE)
    with closing(sqlite3.connect(checkpoint.path)) as database:
        database.execute("PRAGMA user_version = 99")
    with pytest.raises(InputError, match="format 99"):
        checkpoint.load()
    assert checkpoint.path.exists()


def test_objects_are_never_pickled_and_a_failed_save_changes_nothing(tmp_path):
    checkpoint = Checkpoint(tmp_path, "decider")
    checkpoint.save(STATE)
    with pytest.raises(ValueError, match="pickle"):
        checkpoint.save({"fine": np.ones(3), "object": {1, 2}})
    np.testing.assert_equal(checkpoint.load(), STATE)


def test_saving_goes_on_after_the_folder_is_deleted_or_the_file_is_ruined(tmp_path):
    checkpoint = Checkpoint(tmp_path / "state", "decider")
    checkpoint.path.parent.rmdir()
    assert checkpoint.save(STATE)
    checkpoint.path.write_bytes(b"ruined" * 999)
    assert [checkpoint.save(STATE), checkpoint.save(STATE)] == [False, True]
    np.testing.assert_equal(checkpoint.load(), STATE)


def test_a_checkpoint_of_0_1_0_goes_to_its_own_program_and_no_other(tmp_path):
    shutil.copytree(Path(__file__).parents[1] / "fixtures/0.1.0/observed-state", tmp_path / "old")
    assert Checkpoint.of(tmp_path / "old", "derived", "decider").load() is None
    for _ in range(2):
        assert (
            Checkpoint.of(tmp_path / "old", "observed", "decider").load()["program"] == "observed"
        )
    assert not (tmp_path / "old/decider.checkpoint").exists()
