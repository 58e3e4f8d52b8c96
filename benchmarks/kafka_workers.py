"""The workers on real Apache Kafka: intake, a large fleet, and memory over many events.

    python -m benchmarks.kafka_workers [--only intake|fleet|memory] [--users 1000000]

It starts a broker of its own, which shares the machine with the workers. Linux only.
"""

import tempfile
from pathlib import Path

import click

from benchmarks.kafka_fleet import measure_fleets, measure_memory
from benchmarks.kafka_intake import measure_intake
from tests.support.kafka_broker import KafkaBroker


@click.command(help=__doc__)
@click.option("--only", type=click.Choice(["intake", "fleet", "memory"]))
@click.option("--records", default=300_000, show_default=True, help="Rows in each intake topic.")
@click.option("--users", default=1_000_000, show_default=True, help="Also run with a tenth.")
@click.option("--events", default=1000, show_default=True, help="Events in the memory run.")
def main(only: str | None, records: int, users: int, events: int) -> None:
    with tempfile.TemporaryDirectory() as name, KafkaBroker(Path(name, "kafka")) as broker:
        if only in (None, "intake"):
            measure_intake(Path(name), broker.address, records)
        if only in (None, "fleet"):
            measure_fleets(Path(name), broker.address, users)
        if only in (None, "memory"):
            measure_memory(Path(name), broker.address, events)


if __name__ == "__main__":
    main()
