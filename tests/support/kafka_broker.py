"""Real Apache Kafka for tests and benchmarks, on free ports of 127.0.0.1."""

import subprocess
import time
import uuid
from contextlib import closing, contextmanager

from kafka import KafkaAdminClient, KafkaProducer

from crb.pipeline.transport.connect import open_log
from crb.pipeline.transport.log import Unavailable
from deploy import local_broker
from tests.support.logs import wait_until

_START_SECONDS = 120


def unique_name():
    """Tests share a broker, so each gives its program or topics a name of their own."""
    return f"test-{uuid.uuid4().hex[:8]}"


def admin_client(address):
    return closing(KafkaAdminClient(bootstrap_servers=address))


class KafkaBroker:
    """Use it in a `with` block, which starts it and in the end kills it."""

    def __init__(self, folder):
        self.folder = folder
        port, controller_port = local_broker.free_ports(2)
        self.address = f"{local_broker.HOST}:{port}"
        self.format_options, self.cluster_id = [], None
        self.settings = local_broker.node_settings(folder, port, controller_port) | {
            # As most clusters have it, so that tests show that we never set it off.
            "auto.create.topics.enable": "true",
            "log.cleaner.backoff.ms": "300",
            # A killed broker may register again only once its old session has run out.
            "broker.heartbeat.interval.ms": "500",
            "broker.session.timeout.ms": "5000",
        }
        self.process = None

    def start(self):
        self.launch()
        self.await_answer()

    def launch(self):
        command = local_broker.prepare(
            self.folder, self.settings, self.format_options, self.cluster_id
        )
        with (self.folder / "broker.log").open("ab") as file:
            self.process = subprocess.Popen(command, stdout=file, stderr=subprocess.STDOUT)

    def await_answer(self):
        output = self.folder / "broker.log"
        deadline = time.monotonic() + _START_SECONDS
        while self.process.poll() is None and time.monotonic() < deadline:
            try:
                with closing(open_log(self.address)) as log:
                    log.topics()
                return
            except Unavailable:
                time.sleep(0.2)
        self.kill()
        raise RuntimeError(f"Kafka did not start:\n{output.read_text()[-3000:]}")

    def kill(self):
        self.process.kill()
        self.process.wait()

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *error):
        self.kill()


def transactional_producer(address, role=None):
    producer = KafkaProducer(
        bootstrap_servers=address, transactional_id=role or unique_name(), retry_backoff_ms=5
    )
    producer.init_transactions()
    return producer


@contextmanager
def open_transaction(address, topic):
    """Someone else's, with one record. It is aborted at the end of the block."""
    with closing(transactional_producer(address)) as producer:
        producer.begin_transaction()
        producer.send(topic, b"never committed").get(30)
        try:
            yield
        finally:
            producer.abort_transaction()


def delete_topic(address, topic):
    with admin_client(address) as admin:
        admin.delete_topics([topic])
        wait_until(lambda: topic not in admin.list_topics(), f"{topic} is gone")
