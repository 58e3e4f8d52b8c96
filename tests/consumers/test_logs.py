import json
import subprocess
import sys
from datetime import UTC, datetime

# In a process of its own, since logging's settings are global.
SCRIPT = """
import logging, sys, warnings
from crb.consumers.monitoring.logs import log_to_stderr
log_to_stderr(sys.argv[1] == "json", "summer", "learner")
logging.getLogger("crb.consumers.learner.worker").info("took %s", 'two\\n"lines"')
logging.getLogger("crb.consumers.learner.worker").debug("too fine")
logging.getLogger("kafka").info("a library's chatter")
logging.getLogger("crb.pipeline.x").error("it failed", exc_info=ValueError("why"))
warnings.warn("a library's warning")
"""


def logged(form):
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT, form], capture_output=True, text=True, check=True
    )
    assert not done.stdout
    return done.stderr


def test_each_json_line_is_one_object_that_says_whose_it_is():
    began = datetime.now(UTC).replace(microsecond=0)
    took, failed, warned = map(json.loads, logged("json").splitlines())
    assert began <= datetime.fromisoformat(took.pop("time")) <= datetime.now(UTC)
    assert took == {
        "level": "info",
        "message": 'took two\n"lines"',
        "program": "summer",
        "role": "learner",
    }
    assert (failed["level"], failed["exception"]) == ("error", "ValueError: why")
    assert warned["level"] == "warning"
    assert "a library's warning" in warned["message"]


def test_plain_logs_have_a_time_and_a_level_and_no_chatter():
    text = logged("plain")
    time, level, word, _ = text.splitlines()[0].split()
    assert datetime.fromisoformat(time).tzinfo == UTC
    assert (level, word) == ("INFO", "took")
    assert "ValueError: why" in text
    assert "chatter" not in text
    assert "too fine" not in text
