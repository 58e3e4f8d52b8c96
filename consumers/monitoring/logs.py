"""Where and how the workers log."""

import json
import logging
from datetime import UTC, datetime


class _Formatter(logging.Formatter):
    def __init__(self, as_json: bool, **fields: str) -> None:
        super().__init__()
        self._as_json, self._fields = as_json, fields

    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        if not self._as_json:
            return f"{time} {record.levelname:<7} {super().format(record)}"
        line = {"time": time, "level": record.levelname.lower(), "message": record.getMessage()}
        if record.exc_info:
            line["exception"] = self.formatException(record.exc_info)
        return json.dumps(line | self._fields)


def log_to_stderr(as_json: bool, program: str, role: str) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(as_json, program=program, role=role))
    logging.getLogger().addHandler(handler)
    logging.captureWarnings(True)  # Or a library's warning would be a line that is not JSON.
    logging.getLogger("crb").setLevel(logging.INFO)
