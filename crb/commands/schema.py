import json

import click

from crb.pipeline.transport.topics import KINDS


@click.command("schema")
@click.argument("name", type=click.Choice(["program", *KINDS]))
def command(name: str) -> None:
    """Print the JSON Schema of a topic's messages, or of the program file.

    \b
    Example:
      crb schema outcomes
    """
    from crb.schemas.json_schema import json_schema

    click.echo(json.dumps(json_schema(name), indent=2))
