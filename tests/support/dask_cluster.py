"""A real Dask scheduler and its worker processes, on 127.0.0.1."""

import os
import subprocess
import sys
from contextlib import closing

from crb.pipeline.cluster import Cluster
from crb.schemas.errors import ShardsLost
from deploy.local_broker import HOST, free_ports
from tests.support.logs import wait_until

# The command line always serves HTTP, so it too gets a port on the loopback.
_LOCAL = ["--host", HOST, "--no-dashboard", "--dashboard-address", f"{HOST}:0"]


class DaskCluster:
    """Use it in a `with` block, which kills what is left at its end."""

    def __init__(self, folder, scheme="tcp", environment=None):
        (self._port,) = free_ports(1)
        self._folder, self._scheme, self._environment = folder, scheme, environment or {}
        self.address, self.workers = f"{scheme}://{HOST}:{self._port}", []
        self.start_scheduler()

    def start_scheduler(self):
        self.scheduler = self._start(
            "scheduler", "--port", str(self._port), "--protocol", self._scheme
        )

    def add_workers(self, count):
        options = [
            "--no-nanny",
            "--nthreads",
            "1",
            "--memory-limit",
            "0",
            "--protocol",
            self._scheme,
        ]
        options += ["--local-directory", str(self._folder)]
        self.workers += [self._start("worker", self.address, *options) for _ in range(count)]
        with closing(Cluster(self.address)) as cluster:
            alive = sum(each.poll() is None for each in self.workers)
            wait_until(lambda: _count(cluster) == alive, "the Dask workers have joined")
        return self

    def _start(self, role, *options):
        command = [sys.executable, "-m", "dask", role, *options, *_LOCAL]
        with (self._folder / f"dask-{role}.log").open("a") as output:
            environment = os.environ | self._environment
            return subprocess.Popen(command, cwd=self._folder, env=environment, stderr=output)

    def __enter__(self):
        return self

    def __exit__(self, *error):
        for process in (*self.workers, self.scheduler):
            process.kill()
            process.wait()


def _count(cluster):
    try:
        cluster.prepare()
    except ShardsLost:
        return 0
    return len(cluster.workers)
