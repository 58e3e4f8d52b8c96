"""PROBLEM.npz and SOLUTION.npz. Neither is ever pickled."""

import zipfile
import zlib
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np
from numpy.typing import NDArray

from crb.pipeline.atomic import atomic_write
from crb.pipeline.planning.problem import Problem, Solution
from crb.schemas.errors import InputError

FORMAT_VERSION = 1

_REQUIRED = (
    "transitions",
    "rewards",
    "context_transitions",
    "budgets",
    "discount",
    "initial_context",
    "initial_states",
)
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, TokenError, SyntaxError)


def read_problem(path: Path) -> Problem:
    try:
        with _open(path) as archive:
            names = {
                name.removesuffix(".npy") for name in archive.namelist() if name[-4:] == ".npy"
            }
            if "format_version" in names:
                _check_version(_read(archive, "format_version"))
            if missing := [name for name in _REQUIRED if name not in names]:
                raise InputError(
                    f"no array named {', '.join(missing)}; a problem needs {', '.join(_REQUIRED)}"
                )
            wanted = names & {*_REQUIRED, "cohorts"}
            return Problem.from_arrays(**{name: _read(archive, name) for name in sorted(wanted)})
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def write_solution(path: Path, solution: Solution) -> None:
    with atomic_write(path) as file:
        np.savez(
            file,
            allow_pickle=False,
            format_version=FORMAT_VERSION,
            multipliers=solution.multipliers,
            indices=solution.indices,
            bound=solution.bound,
            gap=solution.gap,
            converged=solution.converged,
        )


def _open(path: Path) -> zipfile.ZipFile:
    try:
        return zipfile.ZipFile(path)
    except OSError as error:
        raise InputError(error.strerror or str(error)) from None
    except (*_DAMAGE, ValueError):
        raise InputError("not an .npz file, or cut short; write it with numpy.savez") from None


def _read(archive: zipfile.ZipFile, name: str) -> NDArray[Any]:
    try:
        with archive.open(f"{name}.npy") as file:
            return np.lib.format.read_array(file, allow_pickle=False)
    except MemoryError:
        raise InputError(f"{name} does not fit in memory; float32 takes half as much") from None
    except (*_DAMAGE, ValueError) as error:
        if "allow_pickle" in str(error):
            raise InputError(f"{name} holds Python objects; save it as numbers") from None
        raise InputError(f"{name} is damaged ({error}); write the file again") from None


def _check_version(version: NDArray[Any]) -> None:
    if version.ravel().tolist() != [FORMAT_VERSION]:
        raise InputError(
            f"format_version is {version!s:.40}, and this crb reads {FORMAT_VERSION}; upgrade crb"
        )
