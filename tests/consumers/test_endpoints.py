import re
import socket
import struct
import time

import pytest

from crb.consumers.monitoring.endpoints import serving
from crb.consumers.runtime.checkpoint import Checkpoint
from crb.consumers.runtime.loop import Runtime
from crb.schemas.errors import InputError
from deploy.local_broker import free_ports
from tests.support.monitoring import get


@pytest.fixture
def runtime(rig, tmp_path):
    return Runtime(rig().workers.decider, Checkpoint(tmp_path, "decider"))


@pytest.fixture
def port(runtime):
    (port,) = free_ports(1)
    with serving(runtime, "127.0.0.1", port):
        yield port


def test_a_worker_that_catches_up_is_alive_and_scraped_but_not_ready(runtime, port):
    assert [get(port, path)[0] for path in ("/healthz", "/readyz")] == [200, 503]
    assert re.search(r"^crb_worker_ready{.*} 0.0$", get(port, "/metrics")[1], re.MULTILINE)
    runtime.ready = True
    assert get(port, "/readyz") == (200, "200 OK\n")


def test_a_loop_that_has_not_moved_for_five_minutes_is_not_alive(runtime, port):
    runtime.beat_s = time.time() - 200
    assert get(port, "/healthz")[0] == 200
    runtime.beat_s = time.time() - 301
    assert get(port, "/healthz")[0] == 503


@pytest.mark.parametrize("path", ["/", "/health", "/metrics/x"])
def test_a_misspelt_probe_fails(port, path):
    assert get(port, path)[0] == 404


def test_a_silent_client_delays_nobody_and_a_hang_up_prints_nothing(port, capfd):
    with socket.create_connection(("127.0.0.1", port)) as client:
        assert get(port, "/healthz")[0] == 200
        client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    assert get(port, "/metrics")[0] == 200
    assert capfd.readouterr().err == ""


def test_a_port_in_use_is_the_users_mistake(runtime, port):
    with (
        pytest.raises(InputError, match=rf"127.0.0.1:{port}: .*--metrics-port"),
        serving(runtime, "127.0.0.1", port),
    ):
        pass


def test_the_port_is_free_again_afterwards(runtime):
    (port,) = free_ports(1)
    for _ in range(2):
        with serving(runtime, "127.0.0.1", port):
            assert get(port, "/healthz")[0] == 200


def test_an_empty_host_does_not_mean_every_interface(runtime, monkeypatch):
    monkeypatch.setattr(socket.socket, "bind", lambda *_: pytest.fail("it would listen"))
    with pytest.raises(InputError, match="--metrics-host is empty"), serving(runtime, "", 9464):
        pass


def test_a_worker_serves_on_loopback_unless_told_otherwise(crb):
    assert "[default: 127.0.0.1]" in " ".join(crb("decider", "--help").stdout.split())
