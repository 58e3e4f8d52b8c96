"""Real Prometheus and real crb processes on 127.0.0.1, for the tests of deploy/."""

import json
import shutil
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from urllib.error import HTTPError
from urllib.parse import urlencode
from urllib.request import ProxyHandler, build_opener

import yaml

from tests.support.logs import wait_until
from tests.support.needs import missing

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"
CRB = [sys.executable, "-m", "crb"]


def need_prometheus():
    if not (shutil.which("prometheus") and shutil.which("promtool")):
        missing("needs prometheus and promtool: `apt install prometheus`")


def has_kubernetes_discovery():
    """Debian builds Prometheus without it."""
    need_prometheus()
    done = subprocess.run(["promtool", "--version"], capture_output=True, text=True, check=True)
    return "+ds" not in done.stdout + done.stderr


def promtool(*arguments, stdin=None):
    need_prometheus()
    command = ["promtool", *map(str, arguments)]
    done = subprocess.run(command, input=stdin, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr


def load_yaml(path):
    return yaml.safe_load(path.read_text())


def shipped_rules(pattern="*rules.yml"):
    paths = sorted((DEPLOY / "prometheus").glob(pattern))
    groups = [group for path in paths for group in load_yaml(path)["groups"]]
    return [rule for group in groups for rule in group["rules"]]


def shipped_dashboards():
    paths = sorted((DEPLOY / "grafana/dashboards").iterdir())
    return [json.loads(path.read_text()) for path in paths]


def panels_of(dashboard):
    return [panel for panel in dashboard["panels"] if panel["type"] != "row"]


def get(port, path):
    """The status and the body; a status of None if nothing listens."""
    try:
        opener = build_opener(ProxyHandler({}))
        with opener.open(f"http://127.0.0.1:{port}{path}", timeout=30) as reply:
            return reply.status, reply.read().decode()
    except HTTPError as error:
        with error:
            return error.code, error.read().decode()
    except OSError:
        return None, ""


@contextmanager
def running(command, output, **options):
    """A process that writes to the file `output`. pytest shows the end of that on a failure."""
    with output.open("wb") as file:
        process = subprocess.Popen(command, stdout=file, stderr=subprocess.STDOUT, **options)
    try:
        yield process
    finally:
        process.kill()
        process.wait()
        print(f"{output.name}:\n{output.read_text()[-3000:]}")


def await_ok(process, port, path):
    wait_until(lambda: process.poll() is not None or get(port, path)[0] == 200, f"{path} answers")
    assert process.poll() is None, f"{process.args} ended"


class Prometheus:
    def __init__(self, port):
        self.port = port

    def api(self, path, **parameters):
        status, body = get(self.port, f"/api/v1/{path}?{urlencode(parameters)}")
        assert status == 200, f"{parameters}: {body}"
        answer = json.loads(body)
        assert not answer.get("warnings"), answer
        return answer["data"]

    def values(self, query, label=None, **parameters):
        """The result by one of its labels, which must tell the series apart."""
        result = self.api("query", query=query, **parameters)["result"]
        values = {each["metric"].get(label): float(each["value"][1]) for each in result}
        assert len(values) == len(result), f"{query} has duplicates: {result}"
        return values


@contextmanager
def prometheus(folder, port, target_ports):
    """With the shipped configuration and rules, but quicker, and with these targets."""
    need_prometheus()
    shutil.copytree(DEPLOY / "prometheus", folder)
    config = load_yaml(folder / "prometheus.yml")
    config["global"] |= {"scrape_interval": "1s", "evaluation_interval": "1s"}
    (job,) = config["scrape_configs"]
    del job["dns_sd_configs"]
    job["static_configs"] = [{"targets": [f"127.0.0.1:{each}" for each in target_ports]}]
    (folder / "prometheus.yml").write_text(yaml.safe_dump(config))
    command = [
        "prometheus",
        f"--config.file={folder / 'prometheus.yml'}",
        f"--storage.tsdb.path={folder / 'data'}",
        f"--web.listen-address=127.0.0.1:{port}",
    ]
    with running(command, folder / "prometheus.log") as process:
        await_ok(process, port, "/-/ready")
        yield Prometheus(port)
