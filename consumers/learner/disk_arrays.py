"""Arrays in files that are mapped into memory, so that the system can page them out."""

import mmap
import os
import tempfile
import threading
import time
import weakref
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from crb.schemas.errors import InputError

_LEAST_BYTES = 1 << 20
# Many arrays share a sparse file, since each mapping holds a file descriptor.
_FILE_BYTES = 16 << 30
_RELEASE_EVERY_S = 0.5


class DiskArrays:
    """Moves large arrays into memory-mapped files in a folder. It works only on Linux.

    The files have no name, so nothing is left of them however the process ends.
    """

    def __init__(self, folder: Path) -> None:
        self._folder, self._lock = folder, threading.Lock()
        self._maps: weakref.WeakSet[mmap.mmap] = weakref.WeakSet()
        self._file: Any = None
        self._map: mmap.mmap | None = None
        self._used = 0
        threading.Thread(target=_keep_releasing, args=(weakref.ref(self),), daemon=True).start()

    def place(self, array: NDArray[Any]) -> NDArray[Any]:
        """Return a copy of the array that lives in a file, or the array itself if it is small."""
        if array.nbytes < _LEAST_BYTES or not hasattr(mmap, "MADV_REMOVE"):
            return array
        size = -(-array.nbytes // mmap.PAGESIZE) * mmap.PAGESIZE
        try:
            mapped, start = self._reserve(size)
        except OSError as error:
            raise InputError(
                f"cannot keep the ledger in {self._folder}: {error.strerror}"
            ) from None
        flat = np.frombuffer(mapped, array.dtype, array.size, start)
        weakref.finalize(flat, _free, mapped, start, size).atexit = False
        placed = flat.reshape(array.shape)
        placed[...] = array
        return placed

    def release(self) -> None:
        """Drop the arrays' pages from this process's memory. Their files keep the contents."""
        with self._lock:
            maps = list(self._maps)
        for each in maps:
            each.madvise(mmap.MADV_DONTNEED)

    def _reserve(self, size: int) -> tuple[mmap.mmap, int]:
        with self._lock:
            if self._map is None or self._used + size > len(self._map):
                if self._file:
                    self._file.close()
                self._folder.mkdir(parents=True, exist_ok=True)
                self._file = tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115
                self._file.truncate(max(size, _FILE_BYTES))
                self._map, self._used = mmap.mmap(self._file.fileno(), 0), 0
                self._maps.add(self._map)
            # Or a full disk would end the process at some later write, without a word.
            os.posix_fallocate(self._file.fileno(), self._used, size)
            self._used += size
            return self._map, self._used - size


def _free(mapped: mmap.mmap, start: int, size: int) -> None:
    with suppress(OSError):  # Not every file system can punch holes.
        mapped.madvise(mmap.MADV_REMOVE, start, size)


def _keep_releasing(owner: "weakref.ref[DiskArrays]") -> None:
    while arrays := owner():
        arrays.release()
        del arrays
        time.sleep(_RELEASE_EVERY_S)
