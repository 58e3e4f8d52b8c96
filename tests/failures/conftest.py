from contextlib import closing

import pytest

from tests.support.deployment import Deployment
from tests.support.rig import Rig


@pytest.fixture
def deployment(tmp_path, broker):
    with Deployment(tmp_path, broker) as deployed:
        yield deployed


@pytest.fixture
def on_kafka(tmp_path, kafka_broker):
    with Deployment(tmp_path, kafka_broker) as deployed:
        yield deployed


@pytest.fixture
def rig(kafka_broker):
    """Both workers in the test's process, on Kafka, with the users a, b and c."""
    made = Rig(kafka_broker, budget=3)
    with closing(made.log):
        made.enroll("abc")
        yield made
