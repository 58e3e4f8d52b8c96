"""A second client, built on librdkafka, runs the very commands that docs/kafka.md shows."""

import json
import re
import shutil
import subprocess
from contextlib import closing
from pathlib import Path

from crb.pipeline.transport.connect import open_log
from tests.support.logs import values
from tests.support.needs import missing
from tests.support.worker_process import WorkerProcess

PAGE = (Path(__file__).parents[2] / "docs" / "kafka.md").read_text()


def blocks(language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGE, re.DOTALL | re.MULTILINE)


def test_kcat_writes_the_inputs_and_reads_the_decision(kafka_broker, tmp_path, crb):
    if not shutil.which("kcat"):
        missing("this test needs kcat: `apt install kcat` or `brew install kcat`")
    (tmp_path / "summer.toml").write_text(*blocks("toml"))
    options = ["--program", str(tmp_path / "summer.toml"), "--broker", kafka_broker]
    commands = "".join(block for block in blocks("sh") if block.startswith("kcat"))
    decider = WorkerProcess("decider", tmp_path / "state", options)
    try:
        decider.wait_for("is ready")
        script = commands.replace("127.0.0.1:9092", kafka_broker)
        printed = subprocess.check_output(["sh", "-ec", script], timeout=60)
    finally:
        decider.stop()

    decision = json.loads(printed)
    assert (decision["event_id"], len(decision["selected"])) == ("july-1", 2)
    assert decision["users"]["user_id"] == ["ana", "ben", "chi"]
    assert decision["users"]["state"] == [0, 1, 0]
    assert "reduction_kwh=1.4" in crb("tail", "outcomes", *options).stdout
    with closing(open_log(kafka_broker)) as log:
        assert values(log, "summer.dead-letters") == []
