"""Brokers whose settings allow no transaction."""

from contextlib import closing

import pytest

from crb.pipeline.transport.connect import open_log
from crb.pipeline.transport.log import TransportError, Unavailable
from tests.support.kafka_broker import KafkaBroker

pytestmark = pytest.mark.usefixtures("kafka_tools")


def test_one_broker_with_kafkas_default_replication_of_the_transaction_log(tmp_path, monkeypatch):
    broker = KafkaBroker(tmp_path)
    del broker.settings["transaction.state.log.replication.factor"]
    del broker.settings["transaction.state.log.min.isr"]
    with broker:
        monkeypatch.setenv("CRB_KAFKA_TIMEOUT_SECONDS", "3")
        advice = r"transaction\.state\.log\.replication\.factor .* at most 1,"
        with closing(open_log(broker.address)) as log, pytest.raises(Unavailable, match=advice):
            log.writer("role")


def test_one_broker_with_a_short_transaction_max_timeout(tmp_path, monkeypatch):
    monkeypatch.setenv("CRB_KAFKA_TIMEOUT_SECONDS", "60")
    broker = KafkaBroker(tmp_path)
    broker.settings["transaction.max.timeout.ms"] = "60000"
    with broker, closing(open_log(broker.address)) as log:
        with pytest.raises(TransportError, match=r"transaction\.max\.timeout\.ms to 600000") as end:
            log.writer("role")
        assert not isinstance(end.value, Unavailable)
