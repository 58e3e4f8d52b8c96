import gc
from pathlib import Path

import numpy as np

from crb.consumers.learner.disk_arrays import DiskArrays
from crb.consumers.runtime.checkpoint import Checkpoint


def bytes_on_disk(folder):
    links = [each for each in Path("/proc/self/fd").iterdir() if each.is_symlink()]
    return max(512 * x.stat().st_blocks for x in links if str(x.readlink()).startswith(str(folder)))


def test_an_array_keeps_its_values_off_memory_and_frees_its_room_with_its_last_view(tmp_path):
    arrays, values = DiskArrays(tmp_path / "state"), np.arange(2**20).reshape(2, -1)
    view, other = arrays.place(values)[1], arrays.place(-values)
    view[5] = -1
    arrays.release()
    gc.collect()
    assert view[4:7].tolist() == [2**19 + 4, -1, 2**19 + 6]
    assert bytes_on_disk(tmp_path) >= 2 * values.nbytes
    del view
    assert bytes_on_disk(tmp_path) < 1.1 * values.nbytes
    np.testing.assert_array_equal(other, -values)
    assert not any((tmp_path / "state").iterdir())


def test_a_checkpoint_is_loaded_onto_the_disk(tmp_path):
    checkpoint, values = Checkpoint(tmp_path, "learner"), np.arange(2**18)
    checkpoint.save({"column": values})
    loaded = checkpoint.load(DiskArrays(tmp_path / "state").place)["column"]
    np.testing.assert_array_equal(loaded, values)
    assert bytes_on_disk(tmp_path / "state") >= values.nbytes
