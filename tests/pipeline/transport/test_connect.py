import subprocess
import sys

import pytest

from crb.pipeline.transport.connect import open_log
from crb.schemas.errors import InputError


@pytest.mark.parametrize(
    "broker",
    [
        "",
        "localhost",
        "log.sqlite",
        "127.0.0.1:",
        "127.0.0.1:0",
        "127.0.0.1:70000",
        "a:1,",
        "a b:1",
    ],
)
def test_a_malformed_broker_is_refused_with_the_right_forms(broker):
    with pytest.raises(InputError, match=r"host:port.*\.db"):
        open_log(broker)


def test_a_login_in_the_address_is_refused_and_not_repeated():
    with pytest.raises(InputError, match="CRB_KAFKA_PASSWORD") as refusal:
        open_log("alice:hunter2@127.0.0.1:9092")
    assert "hunter2" not in str(refusal.value)


def test_a_url_is_not_taken_for_a_folder():
    with pytest.raises(InputError, match="plain path"):
        open_log("sqlite:///crb.db")


def test_only_create_makes_a_missing_log(tmp_path):
    path = tmp_path / "new folder" / "é?#.db"
    with pytest.raises(InputError, match="there is no log at"):
        open_log(str(path), create=False)
    assert not path.parent.exists()
    open_log(str(path)).close()
    assert open_log(str(path), create=False).topics() == []


def test_the_embedded_log_does_not_import_kafka(tmp_path):
    script = (
        "import sys; from crb.pipeline.transport.connect import open_log; "
        "open_log(sys.argv[1]); sys.exit('kafka' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script, tmp_path / "a.db"]).returncode == 0
