"""What the log alone can tell of whether a program's workers are able to work."""

from pydantic import BaseModel

from crb.pipeline.transport.log import Log
from crb.pipeline.transport.topics import topic_specs


class LogHealth(BaseModel):
    warnings: list[str]

    def facts(self) -> dict[str, str]:
        """As lines of `crb status`."""
        return {f"warning {number}": text for number, text in enumerate(self.warnings, 1)}


def read_log_health(log: Log, name: str) -> LogHealth:
    return LogHealth(warnings=log.warnings(topic_specs(name)))
