"""A real `crb learner` or `crb decider` process, for tests that make it fail."""

import itertools
import signal
import subprocess
import sys
import threading
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families

from deploy.local_broker import free_ports
from tests.support.logs import wait_until
from tests.support.monitoring import get

_ROOT = Path(__file__).parents[2]
_NUMBERS = itertools.count()


class WorkerProcess:
    def __init__(self, role, state_dir, options):
        self.role, self.state_dir = role, state_dir
        (self.port,) = free_ports(1)
        self.options = [*options, "--state-dir", str(state_dir), "--metrics-port", str(self.port)]
        self._trap = state_dir.with_name(f"{role}-{next(_NUMBERS)}.trap")
        self.start()

    def start(self):
        launcher = [sys.executable, "-m", "tests.support.trapped_worker", str(self._trap)]
        self.process = subprocess.Popen(
            [*launcher, self.role, *self.options], cwd=_ROOT, stderr=subprocess.PIPE, text=True
        )
        self._lines = []
        self._listener = threading.Thread(
            target=_listen, args=(self.process.stderr, self._lines, self.role)
        )
        self._listener.start()

    @property
    def checkpoint(self):
        return next(self.state_dir.glob(f"*.{self.role}.checkpoint"), None)

    @property
    def output(self):
        """Since it last started."""
        return "".join(self._lines)

    @property
    def was_killed(self):
        return self.process.poll() == -signal.SIGKILL

    def get(self, path):
        return get(self.port, path)

    def metric(self, name, **labels):
        """None unless it is exported with those labels."""
        for family in text_string_to_metric_families(self.get("/metrics")[1]):
            for sample in family.samples:
                if sample.name == name and labels.items() <= sample.labels.items():
                    return sample.value
        return None

    def wait_for(self, text):
        wait_until(lambda: text in self.output or not self._listener.is_alive(), repr(text))
        assert text in self.output
        return self

    def set_trap(self, moment, signal_number):
        self._trap.write_text(f"{moment} {signal_number.name}")

    @property
    def trap_has_sprung(self):
        return not self._trap.exists()

    def exit_code(self, patience_seconds=60):
        code = self.process.wait(patience_seconds)
        self._listener.join()
        assert "Traceback" not in self.output
        return code

    def stop(self, patience_seconds=60):
        self.process.terminate()
        assert self.exit_code(patience_seconds) == 0
        assert "stopped" in self.output


def _listen(stream, lines, role):
    with stream:
        for line in stream:
            lines.append(line)
            # pytest shows these when a test fails. sys.stdout may be that of a command under test.
            print(f"{role}: {line}", end="", file=sys.__stdout__, flush=True)
