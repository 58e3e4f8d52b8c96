"""How long `crb backtest` takes on a large log, and how that grows with users and with events.

    python -m benchmarks.backtest [--users 100000] [--events 50]

Each run is the whole command in a process of its own: reading Parquet, five policies, the report.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import click

from tests.support.known_logs import simulate, write_log


def run(folder: Path, users: int, events: int) -> tuple[float, float, float]:
    """Seconds, seconds of CPU and peak GiB."""
    path = write_log(simulate("targeted", 0, users, events).event_log(), folder / "log.parquet")
    command = [sys.executable, "-m", "crb", "backtest", path, "--report", folder / "report.html"]
    started = time.perf_counter()
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise click.ClickException(f"crb backtest failed on {users} users and {events} events")
    return time.perf_counter() - started, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 2**20


@click.command(help=__doc__)
@click.option("--users", default=100_000, show_default=True)
@click.option("--events", default=50, show_default=True)
def main(users: int, events: int) -> None:
    sizes = [(users, events), (users // 2, events), (users, events // 2)]
    with tempfile.TemporaryDirectory() as folder:
        run(Path(folder), 100, 5)  # Compiles the solver, if that has not been done.
        print(f"{'users':>9} {'events':>7} {'seconds':>8} {'CPU s':>7} {'GiB':>6}")
        cpu = []
        for size in sizes:
            seconds, cpu_seconds, gib = run(Path(folder), *size)
            cpu.append(cpu_seconds)
            print(
                f"{size[0]:9,} {size[1]:7} {seconds:8.1f} {cpu_seconds:7.1f} {gib:6.2f}", flush=True
            )
    print(f"Twice the users take {cpu[0] / cpu[1]:.2f} times the CPU.")
    print(f"Twice the events take {cpu[0] / cpu[2]:.2f} times the CPU.")


if __name__ == "__main__":
    main()
