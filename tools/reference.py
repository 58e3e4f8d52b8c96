"""Writes the manual's reference for the commands, the program file and the Python API.

`make docs` runs it. On each of those pages it replaces what stands between the two marks below.
"""

import inspect
import re
import textwrap
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, get_args

import click
from pydantic import BaseModel
from pydantic_core import PydanticUndefined, to_json

import crb
from crb.cli import COMMAND_GROUPS, main
from crb.schemas.program import Program

DOCS = Path(__file__).parents[1] / "docs"
BEGIN = "<!-- Generated from the source by `make docs`. Do not edit from here on. -->"
END = "<!-- End of the generated part. -->"
# An option that at least this many commands share is described once.
_SHARED_BY = 3


def table(headers: list[str], rows: list[list[str]]) -> str:
    def line(cells: list[str]) -> str:
        return "| " + " | ".join(" ".join(x.split()).replace("|", " or ") for x in cells) + " |"

    return "\n".join(map(line, [headers, ["---"] * len(headers), *rows]))


def as_markdown(text: str) -> str:
    """Return a help text with its options as code, and with nothing else taken for markup."""
    parts = re.split(r"(`[^`]*`|(?<![\w-])--[a-z][\w-]*)", text)
    return "".join(
        f"`{part.strip('`')}`" if at % 2 else _escaped(part) for at, part in enumerate(parts)
    )


def _escaped(text: str) -> str:
    """Escape Markdown's marks. The site's generator would print a backslash before a `<`."""
    return re.sub(r"([*\[\]])", r"\\\1", text).replace("<", "&lt;")


def commands() -> Iterator[str]:
    root = click.Context(main, info_name="crb", **main.context_settings)
    by_job = {
        job: [each for name in names for each in _leaves(root, name)]
        for job, names in COMMAND_GROUPS.items()
    }
    rows = [row for own in by_job.values() for each in own for row in _option_rows(each)]
    shared = [list(row) for row in dict.fromkeys(rows) if rows.count(row) >= _SHARED_BY]
    yield "## Options that several commands share"
    yield table(["option", "meaning"], shared)
    for job, contexts in by_job.items():
        yield f"## {job}"
        for context in contexts:
            yield from _command(context, shared)


def _leaves(parent: click.Context, name: str) -> Iterator[click.Context]:
    """Yield the command of that name, or for a group each of its commands."""
    assert isinstance(parent.command, click.Group)
    command = parent.command.get_command(parent, name)
    assert command is not None
    context = click.Context(command, parent, name)
    if isinstance(command, click.Group):
        for each in command.list_commands(context):
            yield from _leaves(context, each)
    else:
        yield context


def _option_rows(context: click.Context) -> list[tuple[str, str]]:
    options = [each for each in context.command.params if isinstance(each, click.Option)]
    records = [each.get_help_record(context) for each in options]
    return [(f"`{flag}`", as_markdown(text)) for flag, text in filter(None, records)]


def _command(context: click.Context, shared: list[list[str]]) -> Iterator[str]:
    yield f"### {context.command_path}"
    usage = " ".join([context.command_path, *context.command.collect_usage_pieces(context)])
    yield f"`{usage.strip()}`"
    for paragraph in inspect.cleandoc(context.command.help or "").split("\n\n"):
        if paragraph.startswith("\b"):
            lines = re.sub(r"^\x08\n(Examples?:\n)?", "", paragraph)
            yield f"```sh\n{textwrap.dedent(lines)}\n```"
        else:
            yield as_markdown(paragraph)
    rows = [list(row) for row in _option_rows(context)]
    if own := [row for row in rows if row not in shared]:
        yield table(["option", "meaning"], own)
    if others := [row[0].split()[0].rstrip("`") + "`" for row in rows if row in shared]:
        link = "[shared options](#options-that-several-commands-share)"
        yield f"It takes these {link}: {', '.join(others)}."


def program_file() -> Iterator[str]:
    sections = {
        name: kind
        for name, field in Program.model_fields.items()
        for kind in (field.annotation, *get_args(field.annotation))
        if isinstance(kind, type) and issubclass(kind, BaseModel)
    }
    yield "## Top-level keys"
    yield _keys(Program, skipped=set(sections))
    for name, model in sections.items():
        yield f"## `[{name}]`"
        yield inspect.cleandoc(model.__doc__ or "")
        yield _keys(model, skipped=set())


def _keys(model: type[BaseModel], skipped: set[str]) -> str:
    rows = []
    for name, field in model.model_fields.items():
        default = ""
        if field.is_required():
            default = "required"
        elif field.default not in (None, PydanticUndefined):
            default = f"`{to_json(field.default).decode().removesuffix('.0')}`"
        if name not in skipped:
            rows.append([f"`{name}`", default, field.description or ""])
    return table(["key", "default", "meaning"], rows)


def python_api() -> Iterator[str]:
    for name in sorted(set(crb.__all__) - {"__version__"}, key=str.lower):
        thing = getattr(crb, name)
        yield f"## crb.{name}"
        yield from _described(f"crb.{name}", thing)
        if isinstance(thing, type) and issubclass(thing, BaseModel):
            fields = thing.model_fields.items()
            yield table(["field", "meaning"], [[f"`{k}`", x.description or ""] for k, x in fields])
        elif isinstance(thing, type):
            for member, _ in vars(thing).items():
                if not member.startswith("_") and inspect.isroutine(own := getattr(thing, member)):
                    yield f"### {name}.{member}"
                    yield from _described(f"{name}.{member}", own)


def _described(name: str, thing: Any) -> Iterator[str]:
    text = inspect.getdoc(thing) or ""
    if inspect.isroutine(thing) or "\nArgs:" in text:
        yield f"```python\n{_signature(name, thing)}\n```"
    for paragraph in text.split("\n\n"):
        heading, _, rest = paragraph.partition("\n")
        if paragraph.startswith(">>>"):
            yield f"```pycon\n{paragraph}\n```"
        elif heading in ("Args:", "Attributes:"):
            entries = re.findall(r"^    (\S[^:]*): (.*(?:\n {8}.*)*)", rest, re.MULTILINE)
            rows = [[f"`{key}`", meaning] for key, meaning in entries]
            yield table(["parameter" if heading == "Args:" else "attribute", "meaning"], rows)
        else:
            yield paragraph


def _signature(name: str, thing: Any) -> str:
    """Return the call with its defaults and without its types, which the parameters explain."""
    given = inspect.signature(thing).parameters.values()
    plain = [each.replace(annotation=each.empty) for each in given if each.name != "self"]
    call = f"{name}{inspect.Signature(plain)}"
    return textwrap.fill(call, 100, subsequent_indent="    ")


PAGES: dict[str, Callable[[], Iterator[str]]] = {
    "commands.md": commands,
    "program.md": program_file,
    "api.md": python_api,
}


def rendered(page: str) -> str:
    """Return the page's text, with its generated part brought up to date."""
    before, _, rest = (DOCS / page).read_text(encoding="utf-8").partition(BEGIN)
    return "\n\n".join([before + BEGIN, *PAGES[page](), END]) + rest.partition(END)[2]


if __name__ == "__main__":
    for each in PAGES:
        (DOCS / each).write_text(rendered(each), encoding="utf-8")
