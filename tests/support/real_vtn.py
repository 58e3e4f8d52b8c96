"""LF Energy's openleadr-vtn on PostgreSQL, and clients of it that share no code with crb."""

import base64
import os
import secrets
import signal
import subprocess
from contextlib import ExitStack, contextmanager

import httpx

from deploy.local_broker import free_ports
from tests.support import vtn_tools
from tests.support.logs import wait_until
from tests.support.monitoring import await_ok, running

SECRET = "correct-horse-9"
# Of SECRET, at argon2's lowest cost. At the server's own, each login takes seconds.
_HASH = "$argon2id$v=19$m=8,t=1,p=1$b25seS1mb3ItdGVzdHM$ahf0g+zmXgCz8VuvlKQgoZa8RVBwI/p1EWyutoRIRAo"
_SCOPES = {
    "operator": "read_all,write_programs,write_events,write_vens_bl",
    "ven": "read_targets,read_ven_objects,write_reports_ven",
}
# PostgreSQL refuses to run as root. In a user namespace the same user has another id.
_NOT_AS_ROOT = ["unshare", "--map-user=65534", "--map-group=65534"]


class Login:
    def __init__(self, url, client_id):
        self.client_id = client_id
        self.http = httpx.Client(base_url=url, trust_env=False, timeout=60, verify=False)
        form = {"grant_type": "client_credentials", "client_id": client_id, "client_secret": SECRET}
        token = self.http.post("/auth/token", data=form).raise_for_status().json()["access_token"]
        self.http.headers["Authorization"] = f"Bearer {token}"

    def send(self, method, path, body=None):
        reply = self.http.request(method, path, json=body)
        assert reply.is_success, reply.text
        return reply.json()

    def list(self, path, **query):
        found = []
        while page := self.http.get(path, params=query | {"skip": len(found)}).json():
            assert isinstance(page, list), page
            found += page
        return found

    def program_id(self, name):
        (found,) = [each["id"] for each in self.list("/programs") if each["programName"] == name]
        return found


class RealVtn:
    def __init__(self, url, database):
        self.url, self._database = url, database

    def logins(self, count, kind="ven"):
        ids = [f"{kind}-{secrets.token_hex(6)}" for _ in range(count)]
        sql = "".join(
            f"""INSERT INTO "user" (id, reference, created, modified, scopes)
                VALUES ('{each}', '{each}', now(), now(), '{{{_SCOPES[kind]}}}');
                INSERT INTO user_credentials VALUES ('{each}', '{each}', '{_HASH}');"""
            for each in ids
        )
        psql = [vtn_tools.POSTGRESQL / "psql", "-qXv", "ON_ERROR_STOP=1", self._database]
        subprocess.run(psql, input=sql, text=True, check=True)
        return [Login(self.url, each) for each in ids]


@contextmanager
def real_vtn(folder):
    assert vtn_tools.is_isolated(), vtn_tools.WHAT_TO_INSTALL
    (port, database_port), tools = free_ports(2), vtn_tools.POSTGRESQL
    url, data = f"http://127.0.0.1:{port}", folder / "data"
    database = f"postgres://vtn@127.0.0.1:{database_port}/postgres"
    initdb = [tools / "initdb", "--no-sync", "--auth=trust", "--username=vtn", "-E", "UTF8", data]
    subprocess.run([*_NOT_AS_ROOT, *initdb], check=True, stdout=subprocess.DEVNULL)
    with ExitStack() as stack:
        serve = [tools / "postgres", "-D", data, "-h", "127.0.0.1", "-k", "", f"-p{database_port}"]
        postgres = stack.enter_context(running([*_NOT_AS_ROOT, *serve], folder / "postgres.log"))
        stack.callback(postgres.wait, 60)
        stack.callback(postgres.send_signal, signal.SIGINT)  # So that its children end too.
        ready = [tools / "pg_isready", "-qd", database]
        wait_until(lambda: subprocess.run(ready, check=False).returncode == 0, "PostgreSQL is up")
        settings = {
            "DATABASE_URL": database,
            "PORT": str(port),
            "OAUTH_TYPE": "INTERNAL",
            "OAUTH_TOKEN_URL": f"{url}/auth/token",
            "OAUTH_BASE64_SECRET": base64.b64encode(os.urandom(32)).decode(),
        }
        server = running([vtn_tools.SERVER], folder / "vtn.log", env=settings, cwd=folder)
        await_ok(stack.enter_context(server), port, "/health")
        yield RealVtn(url, database)
