"""Every example in a docstring runs, and every public name has one and names its parameters."""

import doctest
import inspect
import re
from importlib import import_module
from pathlib import Path

import pytest

import crb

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


def public_things():
    """Return the exported functions and classes, and their methods and properties, by name."""
    things = {name: getattr(crb, name) for name in crb.__all__ if name != "__version__"}
    for name, thing in list(things.items()):
        for member, value in vars(thing).items():
            is_code = inspect.isroutine(value) or isinstance(value, property)
            if is_code and not member.startswith("_"):
                things[f"{name}.{member}"] = getattr(thing, member)
    return things


def examples_in(thing):
    examples = doctest.DocTestParser().get_examples(thing.__doc__ or "")
    return "".join(each.source for each in examples)


PUBLIC = public_things()


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_has_a_docstring_and_an_example(name):
    """A method's or property's example may stand in another public docstring, as its class's."""
    assert PUBLIC[name].__doc__
    if member := name.partition(".")[2]:
        assert re.search(rf"\.{member}\b", "".join(map(examples_in, PUBLIC.values())))
    else:
        assert examples_in(PUBLIC[name])


# Callers construct none of these three. docs/messages.md describes the fields of a Decision.
@pytest.mark.parametrize(
    "name",
    [x for x in PUBLIC if callable(PUBLIC[x]) and x not in ("Decision", "Forecast", "InputError")],
)
def test_a_public_name_describes_exactly_its_parameters(name):
    thing = PUBLIC[name]
    described = re.findall(r"^    (\w[\w, ]*): ", inspect.getdoc(thing), re.M)
    parameters = set(inspect.signature(thing).parameters) - {"self"}
    assert parameters == set(", ".join(described).split(", ")) - {""}
