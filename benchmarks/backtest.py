"""How long `crb backtest` takes on a large log, and what it concludes.

    python -m benchmarks.backtest [--users 30000 --users 100000] [--events 50] [--beside COMMIT]

Each run is the whole command in a process of its own: reading Parquet, five policies, the report.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import click

from benchmarks.beside import sources
from tests.support.known_logs import simulate, write_log


def run(source: Path, log: Path) -> str:
    report, answer = log.with_suffix(".html"), log.with_suffix(".json")
    command = [sys.executable, "-m", "crb", "backtest", log, "--report", report, "--json"]
    started = time.perf_counter()
    with answer.open("w") as output:
        process = subprocess.Popen(command, cwd=source, stdout=output, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    seconds = time.perf_counter() - started
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise click.ClickException(f"crb backtest failed in {source}")
    cpu_seconds, gib = usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 2**20
    lines = [f"{seconds:.1f} s, {cpu_seconds:.1f} s of CPU, {gib:.2f} GiB"]
    for name, policy in json.loads(answer.read_text())["policies"].items():
        if gain := policy["kwh_per_signal"]:
            lines.append("    {:15}{estimate:.3f} ({low:.3f} to {high:.3f})".format(name, **gain))
    return "\n".join(lines)


@click.command(help=__doc__)
@click.option("--users", "sizes", multiple=True, default=[30_000, 100_000], show_default=True)
@click.option("--events", default=50, show_default=True)
@click.option("--beside", metavar="COMMIT", help="Also run this commit's backtest.")
def main(sizes: list[int], events: int, beside: str | None) -> None:
    with tempfile.TemporaryDirectory() as folder:

        def log_of(users: int, events: int) -> Path:
            log = simulate("targeted", 0, users, events).event_log()
            return write_log(log, Path(folder, "log.parquet"))

        checkouts = sources(beside, Path(folder, "beside"))
        for source in checkouts.values():  # Compiles the solver, if that has not been done.
            run(source, log_of(100, 5))
        for users in sizes:
            log = log_of(users, events)
            print(f"{users:,} users, {events} events; then each policy's kWh a signal")
            for label, source in checkouts.items():
                print(f"  {label}: {run(source, log)}", flush=True)


if __name__ == "__main__":
    main()
