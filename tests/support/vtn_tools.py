"""Builds the real OpenADR server once, and runs a command in a network that has only loopback.

    python -m tests.support.vtn_tools [COMMAND...]

The server always listens on every address, so it must not be started anywhere else.
"""

import fcntl
import os
import shutil
import socket
import struct
import subprocess
import sys
from pathlib import Path

VERSION = "0.2.8"
CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "crb" / "openadr"
SERVER = CACHE / f"vtn-{VERSION}" / "bin" / "openleadr-vtn"
POSTGRESQL = CACHE / "postgresql" / "bin"
WHAT_TO_INSTALL = (
    "the real OpenADR server runs under `make test-openadr`, on Linux. That needs cargo, "
    "micromamba, and `apt install build-essential cmake libssl-dev pkg-config util-linux`"
)

_OUTSIDE = "CRB_TEST_OUTER_NETWORK"
_SIOCSIFFLAGS, _IFF_UP = 0x8914, 1


def _network():
    return str(Path("/proc/self/ns/net").readlink())


def is_isolated():
    return _OUTSIDE in os.environ and os.environ[_OUTSIDE] != _network()


def _need(*tools):
    if absent := [tool for tool in tools if not shutil.which(tool)]:
        sys.exit(f"There is no {', '.join(absent)}: {WHAT_TO_INSTALL}.")


def build():
    CACHE.mkdir(parents=True, exist_ok=True)
    with (CACHE / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        whole = POSTGRESQL.with_name("installed")
        if not whole.exists():
            _need("micromamba")
            shutil.rmtree(POSTGRESQL.parent, ignore_errors=True)
            # On 15, one of the server's migrations fails with only a warning.
            create = ["micromamba", "create", "-qy", "-c", "conda-forge", "-p", POSTGRESQL.parent]
            subprocess.run([*create, "postgresql>=16"], check=True)
            whole.touch()
        if not SERVER.exists():
            _need("cargo", "cmake")
            install = (
                f"cargo install openleadr-vtn --version {VERSION} --debug --no-default-features "
                "--features postgres,internal-oauth --root"
            )
            settings = {"SQLX_OFFLINE": "true", "CARGO_PROFILE_DEV_DEBUG": "0"}
            command = [*install.split(), SERVER.parents[1]]
            subprocess.run(command, env=os.environ | settings, check=True)


def main(command):
    if is_isolated():
        with socket.socket() as handle:
            fcntl.ioctl(handle, _SIOCSIFFLAGS, struct.pack("16sh22x", b"lo", _IFF_UP))
        os.execvp(command[0], command)
    _need("unshare")
    build()
    if command:
        os.environ[_OUTSIDE] = _network()
        unshare = ["unshare", "--net", *["--map-root-user"] * (os.geteuid() != 0)]
        os.execvp("unshare", [*unshare, sys.executable, "-m", __spec__.name, *command])


if __name__ == "__main__":
    main(sys.argv[1:])
