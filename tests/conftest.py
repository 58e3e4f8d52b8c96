import os
from pathlib import Path

import pytest
from click.testing import CliRunner
from hypothesis import settings

from crb.cli import main
from deploy import local_broker
from tests.support.kafka_broker import KafkaBroker
from tests.support.needs import missing

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")

# Their tests start Kafka, Prometheus, a Dask cluster or an OpenADR server in other ways too.
SERVER_FOLDERS = {"deploy", "failures", "openadr"}


def pytest_collection_modifyitems(items):
    for item in items:
        parameters = item.callspec.params if hasattr(item, "callspec") else {}
        uses_kafka = "kafka_tools" in item.fixturenames or parameters.get("broker") == "kafka"
        if uses_kafka or any(
            item.path.is_relative_to(Path(__file__).with_name(x)) for x in SERVER_FOLDERS
        ):
            item.add_marker(pytest.mark.server)
        if "sample_data" in item.fixturenames:
            item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session")
def sample_data():
    folder = os.environ.get("CRB_SAMPLE_DATA")
    if not folder:
        pytest.skip("set CRB_SAMPLE_DATA to the folder of real meter data")
    if not Path(folder).is_dir():
        missing(f"CRB_SAMPLE_DATA is {folder}, which is not a folder")
    return Path(folder).resolve()


@pytest.fixture
def crb(tmp_path, monkeypatch):
    """Runs a command in an empty folder, checks its exit code and returns click's result."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("CRB_BROKER", raising=False)

    def run(*arguments, exit_code=0, stdin=None):
        words = [str(argument) for argument in arguments]
        result = CliRunner().invoke(main, words, input=stdin, catch_exceptions=False)
        assert result.exit_code == exit_code, result.output
        return result

    return run


@pytest.fixture(scope="session")
def kafka_tools():
    if not local_broker.has_tools():
        missing(local_broker.WHAT_TO_INSTALL)


@pytest.fixture(scope="session")
def kafka_broker(kafka_tools, tmp_path_factory):
    """The address of real Kafka. Tests share it: name each program with `unique_name()`."""
    with KafkaBroker(tmp_path_factory.mktemp("kafka")) as running:
        yield running.address


@pytest.fixture(params=["embedded", "kafka"])
def broker(request, tmp_path):
    """A value for --broker, once for each transport."""
    if request.param == "kafka":
        return request.getfixturevalue("kafka_broker")
    return str(tmp_path / "log.db")
