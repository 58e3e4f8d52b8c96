"""The runtime serves a worker that has no engine."""

from contextlib import closing

from prometheus_client import CollectorRegistry

from crb.consumers.monitoring.metrics import Metrics
from crb.consumers.runtime.checkpoint import Checkpoint
from crb.consumers.runtime.log_session import LogSession
from crb.consumers.runtime.loop import Runtime
from crb.pipeline.transport.connect import open_log
from crb.producers.publisher import Publisher


class Collector:
    def __init__(self, session):
        self.session, self.values, self.stop = session, [], None

    def connect(self):
        self.session.connect()

    def step(self):
        for records in self.session.read("contexts"):
            self.values += [record.value.decode() for record in records]
        self.stop()
        return False

    def save(self):
        return {"values": self.values}

    def restore(self, saved):
        self.values = saved["values"]


def test_a_worker_without_an_engine_is_run_resumed_and_measured(tmp_path):
    with closing(open_log(str(tmp_path / "log.db"))) as log:
        for value in (b"first", b"second"):
            Publisher(log, "p").records("contexts", [(None, value)])
            worker = Collector(LogSession(log, "p", "collector"))
            runtime = Runtime(worker, Checkpoint.of(tmp_path, "p", "collector"))
            worker.stop = runtime.stop
            runtime.run()
    assert worker.values == ["first", "second"]
    registry = CollectorRegistry()
    registry.register(Metrics(runtime))
    labels = {"program": "p", "role": "collector", "topic": "contexts"}
    assert registry.get_sample_value("crb_lag_records", labels) == 0
