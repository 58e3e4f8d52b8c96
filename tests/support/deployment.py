"""One program on a broker, with scripted inputs and real worker processes."""

from collections import defaultdict
from contextlib import closing

from crb.consumers.learner.worker import Learner
from crb.consumers.monitoring.log_health import read_log_health
from crb.consumers.runtime.checkpoint import Checkpoint
from crb.consumers.runtime.log_session import LogSession
from crb.consumers.runtime.loop import Runtime
from crb.pipeline.transport.connect import open_log
from crb.pipeline.transport.topics import topic_name
from crb.producers.publisher import Publisher
from crb.schemas.outputs import Decision, ModelManifest
from crb.schemas.program import load_program
from tests.support.kafka_broker import unique_name
from tests.support.logs import read_to_end, wait_until
from tests.support.script import SETTINGS, Script, event_id, reported_at
from tests.support.worker_process import WorkerProcess


class Deployment:
    """Use it in a `with` block, which kills the workers that are left at its end."""

    def __init__(self, folder, broker, users=40, revised=False):
        self.folder, self.broker, self.script = folder, broker, Script(users, revised)
        self.program_path = folder / "program.toml"
        self.program_path.write_text(f'name = "{unique_name()}"{SETTINGS}')
        self.program = load_program(self.program_path)
        self.options = ["--program", str(self.program_path), "--broker", broker]
        self.workers = []
        self.while_waiting = lambda: None
        self.events = 0
        self.connect()
        self.script.enroll(self.publisher)

    def connect(self):
        self.log = open_log(self.broker)
        self.publisher = Publisher(self.log, self.program.name)
        self._readers, self._records = {}, defaultdict(list)

    def start(self, role, state="state", *flags):
        self.workers.append(WorkerProcess(role, self.folder / state, [*self.options, *flags]))
        return self.workers[-1]

    def announce(self):
        self.script.announce(self.publisher, self.events)
        self.events += 1

    def await_decision(self):
        key = event_id(self.events - 1).encode()
        last = b'"revision":%d,' % (self.script.revisions - 1)
        self.wait(
            lambda: any(x.key == key and last in x.value for x in self.records("decisions")), key
        )

    def report(self):
        self.script.report(self.publisher, self.events - 1)

    def await_model(self):
        wanted = reported_at(self.events - 1)
        self.wait(lambda: any(each.as_of >= wanted for each in self.manifests()), "a model")

    def play(self, learn=True):
        """One event, from its announcement to the model that has learned from it."""
        self.announce()
        self.await_decision()
        self.report()
        if learn:
            self.await_model()

    def wait(self, condition, what):
        def look():
            self.while_waiting()
            alive = any(each.process.poll() is None or each.was_killed for each in self.workers)
            found = condition()
            assert found or alive, "every worker has ended"
            return found

        wait_until(look, f"there is {what}", patience_seconds=180)  # A first solve compiles.

    def status(self):
        """What `crb status` says of the log and the workers."""
        return read_log_health(self.log, self.program.name)

    def topic(self, kind):
        return topic_name(self.program.name, kind)

    def records(self, kind):
        if kind not in self._readers:
            self._readers[kind] = self.log.reader(self.topic(kind))
        self._records[kind] += read_to_end(self._readers[kind])
        return self._records[kind]

    def manifests(self):
        values = [each.value for each in self.records("models") if each.key == b"manifest"]
        return [ModelManifest.model_validate_json(value) for value in values]

    def assert_one_decision_for_each_event(self):
        """Returns their parts. These are the raw records: no joining can hide a second one."""
        parts = [Decision.model_validate_json(each.value) for each in self.records("decisions")]
        assert [(x.event_id, x.revision, user) for x in parts for user in x.users.user_id] == [
            (event_id(number), revision, user)
            for number in range(self.events)
            for revision in range(self.script.revisions)
            for user in self.script.user_ids
        ]
        assert sum(each.part == 0 for each in parts) == self.events * self.script.revisions
        return parts

    def assert_all_was_learned(self, learner):
        """Stops the learner, and compares its checkpoint with what was sent."""
        learner.wait_for("is ready").stop()
        restored = Learner(self.program, LogSession(self.log, self.program.name, "learner"))
        Runtime(restored, Checkpoint.of(learner.state_dir, self.program.name, "learner")).restore()
        self.script.assert_evidence(restored.engine.epoch().evidence.take(), self.events)
        versions = [manifest.model for manifest in self.manifests()]
        assert len(versions) == len(set(versions))
        assert versions[-1] == restored.engine.epoch().version(self.program)

    def __enter__(self):
        return self

    def __exit__(self, *error):
        with closing(self.log):
            for worker in self.workers:
                worker.process.kill()
                worker.process.wait()
