"""Opens the log that `--broker` names."""

import re
from pathlib import Path

from crb.pipeline.transport.copy_mark import require_finished_copy
from crb.pipeline.transport.embedded.embedded_log import EmbeddedLog
from crb.pipeline.transport.log import Log
from crb.pipeline.transport.topics import topic_name
from crb.schemas.errors import InputError

_ADDRESS = re.compile(r"(?:[\w.-]+|\[[0-9a-f:.]+\]):(\d{1,5})", re.ASCII | re.IGNORECASE)


def open_log(broker: str, *, create: bool = True, option: str = "--broker") -> Log:
    """Open the embedded log or the Kafka cluster that `broker` names.

    `broker` is a path ending in .db for the embedded log, or Kafka's host:port[,...].

    Without `create`, an embedded log must exist already. Messages call `broker` the `option`.
    """
    if broker.endswith(".db"):
        return EmbeddedLog(_log_file(broker, create, option))
    addresses = _addresses(broker, option)
    from crb.pipeline.transport.kafka.kafka_log import KafkaLog  # kafka-python is slow to import.

    return KafkaLog(addresses)


def require_program(log: Log, broker: str, name: str) -> None:
    """Refuse a log that lacks the program's topics, or holds only an unfinished copy of them."""
    require_finished_copy(log, name, broker)
    if topic_name(name, "contexts") not in log.topics():
        raise InputError(f"{broker} has no topics of program {name!r}. {_where_to_look(broker)}")


def _where_to_look(broker: str) -> str:
    if broker.endswith(".db") and not Path(broker).expanduser().is_absolute():
        return "Run the command in the folder where the workers run, or give their log as --broker"
    return "Check --broker, or CRB_BROKER"


def _log_file(broker: str, create: bool, option: str) -> Path:
    if "://" in broker:
        raise InputError(f"{option} takes a plain path for the embedded log, such as crb.db")
    path = Path(broker).expanduser().absolute()
    if create:
        path.parent.mkdir(parents=True, exist_ok=True)
    elif not path.exists():
        raise InputError(f"there is no log at {broker}. {_where_to_look(broker)}")
    return path


def _addresses(broker: str, option: str) -> list[str]:
    if "@" in broker:  # What stands before it may be a password, so it is not repeated.
        raise InputError(f"{option} takes no login: set CRB_KAFKA_USERNAME and CRB_KAFKA_PASSWORD")
    addresses = [address.strip() for address in broker.split(",")]
    for address in addresses:
        match = _ADDRESS.fullmatch(address)
        if not match or not 0 < int(match[1]) < 65536:
            raise InputError(
                f"{option} {broker!r:.200} is neither Kafka's host:port[,...], such as "
                "127.0.0.1:9092, nor a path ending in .db"
            )
    return addresses
