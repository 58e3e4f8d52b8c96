"""Another commit's source, to measure in the same run."""

import shutil
import subprocess
from pathlib import Path

REPOSITORY = Path(__file__).parent.parent


def sources(commit: str | None, folder: Path) -> dict[str, Path]:
    """By name, the folders in which to run `python -m crb`. This checkout comes first."""
    if not commit:
        return {"this one": REPOSITORY}
    archive = subprocess.check_output(["git", "archive", commit], cwd=REPOSITORY)
    folder.mkdir()
    subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
    # In its installed shape too, so that it imports nothing of this one.
    for package in ("consumers", "pipeline", "producers", "schemas"):
        shutil.copytree(folder / package, folder / "crb" / package)
    return {"this one": REPOSITORY, commit: folder}
