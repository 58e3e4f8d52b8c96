"""The Kubernetes files of the Dask cluster. test_containers.py checks them against the schemas."""

import os
import re
import sys
from contextlib import ExitStack

import yaml

from deploy.local_broker import HOST, free_ports
from tests.support.logs import wait_until
from tests.support.monitoring import CRB, DEPLOY, get, running
from tests.support.secure_broker import make_certificate

FILES = [DEPLOY / "kubernetes/learner.yaml", *(DEPLOY / "kubernetes/cluster").iterdir()]
FOUND = {
    (x["kind"], x["metadata"]["name"]): x
    for path in FILES
    for x in yaml.safe_load_all(path.read_text())
}


def pod(name):
    return FOUND["Deployment", name]["spec"]["template"]


def test_only_the_learner_and_dask_itself_may_reach_dask():
    policy = FOUND["NetworkPolicy", "crb-dask"]["spec"]
    allowed = [each["podSelector"]["matchLabels"] for each in policy["ingress"][0]["from"]]
    for name in ("crb-dask-scheduler", "crb-dask-worker", "crb-learner"):
        labels = pod(name)["metadata"]["labels"].items()
        assert any(each.items() <= labels for each in allowed)
        assert (policy["podSelector"]["matchLabels"].items() <= labels) == ("dask" in name)


def test_the_pods_command_lines_and_settings_make_a_cluster_with_tls(tmp_path):
    make_certificate(tmp_path, "tls", "-nodes")
    for name in ("tls.crt", "ca.crt"):
        (tmp_path / name).write_bytes((tmp_path / "tls.pem").read_bytes())
    port, metrics_port = free_ports(2)
    settings = FOUND["ConfigMap", "crb-dask"]["data"]

    def moved(text):
        text = re.sub(r"\$\((\w+)\)", lambda name: settings[name[1]], text)
        text = text.replace("crb-dask-scheduler", HOST).replace("8786", str(port))
        return text.replace("/etc/crb-dask", str(tmp_path))

    options = {
        "env": os.environ | {name: moved(value) for name, value in settings.items()},
        "cwd": tmp_path,
    }
    with ExitStack() as stack:
        for name in ("crb-dask-scheduler", "crb-dask-worker"):
            (container,) = pod(name)["spec"]["containers"]
            command = [sys.executable, "-m", *container["command"], *map(moved, container["args"])]
            stack.enter_context(running([*command, f"--host={HOST}"], tmp_path / name, **options))
        (learner,) = pod("crb-learner")["spec"]["containers"]
        assert {"configMapRef": {"name": "crb-dask", "optional": True}} in learner["envFrom"]
        command = [
            *CRB,
            "learner",
            f"--program={DEPLOY / 'trial.toml'}",
            f"--metrics-port={metrics_port}",
        ]
        stack.enter_context(running(command, tmp_path / "learner", **options))
        joined = 'crb_cluster_workers{program="trial",role="learner"} 1.0'
        assert wait_until(lambda: joined in get(metrics_port, "/metrics")[1], "a worker has joined")
