"""How long an event waits when the decider is killed or stopped, and a standby has to take over.

    python -m benchmarks.takeover [--runs 3] [--users 100000]

It starts a Kafka broker of its own, and runs on the embedded log too.
"""

import os
import random
import signal
import tempfile
import time
from pathlib import Path

import click

from crb.consumers.runtime.lease import HEARTBEAT_S
from tests.support.deployment import Deployment
from tests.support.kafka_broker import KafkaBroker


def seconds_to_decide(deployment: Deployment, how: signal.Signals, pause_s: float) -> float:
    """From the signal until a decision can be read, for an event announced as the process ends."""
    decider = deployment.start("decider", "first").wait_for("is ready")
    deployment.play(learn=False)
    time.sleep(2 * HEARTBEAT_S + pause_s)  # The standby has given the role back by then.
    began_s = time.monotonic()
    decider.process.send_signal(how)
    decider.process.wait()
    deployment.announce()
    deployment.await_decision()
    return time.monotonic() - began_s


@click.command(help=__doc__)
@click.option("--runs", default=3, show_default=True)
@click.option("--users", default=100_000, show_default=True)
def main(runs: int, users: int) -> None:
    os.environ["HEARTBEAT_SECONDS"] = str(HEARTBEAT_S)  # The tests' workers have a quicker one.
    draw, lines = random.Random(1), []
    with tempfile.TemporaryDirectory() as name, KafkaBroker(Path(name, "kafka")) as kafka:
        for log, broker in (("Kafka", kafka.address), ("embedded", f"{name}/log.db")):
            Path(name, log, "run").mkdir(parents=True)
            with Deployment(Path(name, log, "run"), broker, users) as deployment:
                deployment.start("decider", "second", "--standby").wait_for("is ready")
                for how in (signal.SIGKILL, signal.SIGTERM):
                    pauses_s = [draw.uniform(0, HEARTBEAT_S) for _ in range(runs)]
                    seconds = [seconds_to_decide(deployment, how, each) for each in pauses_s]
                    lines.append(f"{log}, {how.name}: {min(seconds):.1f} to {max(seconds):.1f} s")
                deployment.assert_one_decision_for_each_event()
    print(*lines, sep="\n")


if __name__ == "__main__":
    main()
