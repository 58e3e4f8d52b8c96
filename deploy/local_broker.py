"""Runs one node of real Apache Kafka on this machine, without Docker: `make broker`.

It needs Java 17 or later, and Maven to fetch Kafka's jars the first time. Every listener is on
127.0.0.1 and has no login, so this is for trying crb and for tests, not for production.
"""

import argparse
import base64
import fcntl
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import uuid
from collections.abc import Mapping, Sequence
from pathlib import Path

KAFKA_VERSION = "4.4.0"
HOST = "127.0.0.1"
WHAT_TO_INSTALL = (
    "Kafka needs Java 17 or later and Maven: `apt install default-jre-headless maven` or "
    "`brew install maven`"
)
_given_ports: set[int] = set()
_POM = f"""<project>
  <modelVersion>4.0.0</modelVersion>
  <groupId>crb</groupId><artifactId>local-broker</artifactId><version>1</version>
  <dependencies>
    <dependency>
      <groupId>org.apache.kafka</groupId><artifactId>kafka_2.13</artifactId>
      <version>{KAFKA_VERSION}</version>
    </dependency>
    <dependency>
      <groupId>org.slf4j</groupId><artifactId>slf4j-simple</artifactId><version>1.7.36</version>
    </dependency>
  </dependencies>
</project>
"""
_JAVA_OPTIONS = (
    "-Xmx768m",
    "-XX:+UseSerialGC",
    "-XX:TieredStopAtLevel=1",  # Starts sooner, and leaves the cores to the workers.
    "-Djava.net.preferIPv4Stack=true",
    "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn",
    "-Dorg.slf4j.simpleLogger.log.kafka.server.KafkaRaftServer=info",  # Says when it has started.
    "-Dorg.slf4j.simpleLogger.showThreadName=false",
)


def jars_folder() -> Path:
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return cache / "crb" / f"kafka-{KAFKA_VERSION}"


def has_tools() -> bool:
    return bool(shutil.which("java") and (jars_folder().is_dir() or shutil.which("mvn")))


def fetch_jars() -> Path:
    """The folder appears only once it is whole, and one process at a time fetches it."""
    jars = jars_folder()
    jars.parent.mkdir(parents=True, exist_ok=True)
    with (jars.parent / "kafka.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not jars.is_dir():
            print(f"Fetching Apache Kafka {KAFKA_VERSION} into {jars}", file=sys.stderr)
            with tempfile.TemporaryDirectory(dir=jars.parent) as draft:
                Path(draft, "pom.xml").write_text(_POM)
                options = ["-DincludeScope=runtime", "-DoutputDirectory=jars"]
                _run(["mvn", "-B", "-q", "dependency:copy-dependencies", *options], Path(draft))
                Path(draft, "jars").rename(jars)
    return jars


def node_settings(folder: Path, port: int, controller_port: int) -> dict[str, str]:
    return {
        "process.roles": "broker,controller",
        "node.id": "1",
        "log.dirs": str(folder / "data"),
        "listeners": f"PLAINTEXT://{HOST}:{port},CONTROLLER://{HOST}:{controller_port}",
        "advertised.listeners": f"PLAINTEXT://{HOST}:{port}",
        "listener.security.protocol.map": "PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT",
        "controller.listener.names": "CONTROLLER",
        "controller.quorum.voters": f"1@{HOST}:{controller_port}",
        "offsets.topic.replication.factor": "1",
        "offsets.topic.num.partitions": "1",
        "transaction.state.log.replication.factor": "1",
        "transaction.state.log.min.isr": "1",
        "transaction.state.log.num.partitions": "1",
        "group.initial.rebalance.delay.ms": "0",
        "auto.create.topics.enable": "false",
        "log.cleaner.dedupe.buffer.size": str(16 << 20),
    }


def prepare(
    folder: Path,
    settings: Mapping[str, str],
    format_options: Sequence[str] = (),
    cluster_id: str | None = None,
) -> list[str]:
    """Formats `folder` if it is new, and returns the command that runs the broker on it."""
    java = ["java", *_JAVA_OPTIONS, "-cp", str(fetch_jars() / "*")]
    folder.mkdir(parents=True, exist_ok=True)
    properties = folder / "server.properties"
    properties.write_text("".join(f"{name}={_escaped(text)}\n" for name, text in settings.items()))
    if not (folder / "data" / "meta.properties").exists():
        cluster_id = cluster_id or new_cluster_id()
        options = [f"--cluster-id={cluster_id}", f"--config={properties}", *format_options]
        _run([*java, "kafka.tools.StorageTool", "format", *options], folder)
    return [*java, "kafka.Kafka", str(properties)]


def new_cluster_id() -> str:
    return base64.urlsafe_b64encode(uuid.uuid4().bytes).decode().rstrip("=")


def free_ports(count: int) -> list[int]:
    """Never the same one twice, since an earlier caller may not have bound theirs yet."""
    ports: list[int] = []
    while len(ports) < count:
        with socket.create_server((HOST, 0)) as listener:
            port = listener.getsockname()[1]
        if port not in _given_ports:
            _given_ports.add(port)
            ports.append(port)
    return ports


def _escaped(text: str) -> str:
    """Java reads a properties file as Latin-1, which would garble a folder's name."""
    units = text.encode("utf-16-be").hex(" ", 2).split()
    return text if text.isascii() and "\\" not in text else "".join(rf"\u{unit}" for unit in units)


def _run(command: list[str], folder: Path) -> None:
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    if done.returncode:
        raise RuntimeError(f"{command[0]} failed:\n{done.stdout}{done.stderr}{WHAT_TO_INSTALL}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--port", type=int, default=9092, help="default: %(default)s")
    parser.add_argument(
        "--data", type=Path, default=Path(".kafka"), help="kept between runs; default: %(default)s"
    )
    arguments = parser.parse_args()
    if not has_tools():
        sys.exit(WHAT_TO_INSTALL)
    folder, port = arguments.data.resolve(), arguments.port
    try:
        socket.create_server((HOST, port)).close()
    except (OSError, OverflowError) as error:
        sys.exit(f"Cannot listen on {HOST}:{port}: {error}. Is a broker running already?")
    try:
        command = prepare(folder, node_settings(folder, port, *free_ports(1)))
    except (OSError, RuntimeError) as error:
        sys.exit(str(error))
    print(f"Starting Kafka on {HOST}:{port}, with data in {folder}. Ctrl-C stops it.", flush=True)
    os.execvp(command[0], command)


if __name__ == "__main__":
    main()
