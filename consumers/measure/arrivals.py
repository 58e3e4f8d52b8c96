"""Which files lie in the places that `[metering]` names, found without opening them."""

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from crb.pipeline.metering.settings import matching_paths
from crb.pipeline.tables.reader.formats.sources import tables_in_folder
from crb.schemas.errors import InputError


class FileStamp(NamedTuple):
    """One version of a file. A file whose stamp is the same is not read again."""

    path: str  # Absolute.
    size: int
    modified_ns: int

    @classmethod
    def of(cls, path: Path) -> "FileStamp":
        status = path.stat()
        return cls(str(path.absolute()), status.st_size, status.st_mtime_ns)

    def is_current(self) -> bool:
        """Return whether the file is still there and unchanged."""
        with suppress(OSError):
            return FileStamp.of(Path(self.path)) == self
        return False


def find_files(places: Iterable[str | None], problems: dict[str, str]) -> list[FileStamp]:
    """Return the files that these paths and patterns stand for, the oldest first.

    A path that does not exist is entered in `problems`. A folder may be empty, and a pattern
    may match nothing, since files are yet to arrive.
    """
    paths: list[Path] = []
    for place in filter(None, places):
        for path in matching_paths(place):
            if path.is_dir():
                with suppress(InputError):  # It holds no table yet.
                    paths += [Path(source.name) for source in tables_in_folder(path, [])]
            elif path.is_file():
                paths.append(path)
            elif "*" not in place:
                problems[place] = f"{place}: there is no such file or folder"
    stamps = set()
    for path in paths:
        with suppress(FileNotFoundError):  # It was moved away just now.
            stamps.add(FileStamp.of(path))
    return sorted(stamps, key=lambda stamp: (stamp.modified_ns, stamp.path))


def is_permission_error(error: InputError) -> bool:
    """Return whether a file could not be read only because of its permissions.

    Such a file must be tried again, since putting them right does not change its stamp.
    """
    return isinstance(error.__context__, PermissionError)


def shown_path(stamp: FileStamp) -> Path:
    """Return the file's path for messages: from the working folder, if it lies inside that."""
    path = Path(stamp.path)
    return path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path
