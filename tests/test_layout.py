"""The source is easy to find one's way in: editors can follow it, and class names are unique."""

import re
import tomllib
from collections import defaultdict
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_the_links_give_the_installed_shape():
    folders = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"][
        "package-dir"
    ]
    expected = {path.name: path for path in (ROOT / "crb").iterdir()}
    expected |= {
        name.removeprefix("crb."): ROOT / x for name, x in folders.items() if name != "crb"
    }
    found = {path.name: path.resolve() for path in (ROOT / ".installed/crb").iterdir()}
    for each in (expected, found):
        each.pop("__pycache__", None)
    assert found == {name: path.resolve() for name, path in expected.items()}


def test_no_two_classes_share_a_name_even_apart_from_a_leading_underscore():
    homes = defaultdict(list)
    for folder in ("crb", "consumers", "pipeline", "producers", "schemas"):
        for path in (ROOT / folder).rglob("*.py"):
            for name in re.findall(r"^ *class _*(\w+)[(:\[]", path.read_text(), re.M):
                homes[name].append(str(path.relative_to(ROOT)))
    assert homes["Engine"] == ["crb/api/engine.py"]
    assert {name: paths for name, paths in homes.items() if len(paths) > 1} == {}
