"""Every example in a docstring runs, in the module as it is installed."""

import doctest
from importlib import import_module
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
MODULES = sorted(
    ".".join(("crb", *path.relative_to(ROOT).with_suffix("").parts))
    .replace("crb.crb", "crb")
    .removesuffix(".__init__")
    for folder in ("crb", "consumers", "pipeline", "producers", "schemas")
    for path in (ROOT / folder).rglob("*.py")
    if ">>>" in path.read_text()
)


@pytest.mark.parametrize("name", MODULES)
def test_the_examples_run(name):
    failed, attempted = doctest.testmod(import_module(name))
    assert attempted
    assert not failed
