"""PgBouncer in transaction mode, in front of a test's PostgreSQL."""

import os
import shutil
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from servers import free_port, unprivileged, wait_for


def _pgbouncer():
    """The system's, or the one that .ci/run unpacks beside Python, with the libraries that it needs."""
    unpacked = Path(sys.prefix, "pgbouncer")
    path = os.pathsep.join([os.environ["PATH"], "/usr/sbin", str(unpacked / "usr/sbin")])
    if (program := shutil.which("pgbouncer", path=path)) is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("This test needs pgbouncer on PATH.")
    return program, os.pathsep.join(map(str, unpacked.glob("usr/lib/*-linux-*")))


class PgBouncer:
    """It takes its sessions in turn, so that no two transactions in a row get the same one."""

    def __init__(self, postgres_port):
        program, libraries = _pgbouncer()
        self.port, self._postgres_port = free_port(), postgres_port
        self._folder = Path(tempfile.mkdtemp(prefix="flowq-pgbouncer-"))
        (self._folder / "users").write_text('"flowq" ""\n')
        settings = {
            "listen_addr": "127.0.0.1",
            "listen_port": self.port,
            "unix_socket_dir": "",
            "auth_type": "trust",
            "auth_file": "users",
            "pool_mode": "transaction",
            "default_pool_size": 3,
            "min_pool_size": 3,
            "server_round_robin": 1,
        }
        lines = ["[databases]", f"* = host=127.0.0.1 port={postgres_port}", "[pgbouncer]"]
        (self._folder / "ini").write_text("\n".join(lines + [f"{k} = {v}" for k, v in settings.items()]) + "\n")
        self._process = subprocess.Popen(
            [program, "ini"],
            env={"LD_LIBRARY_PATH": libraries} if libraries else {},
            stderr=subprocess.DEVNULL,
            **unprivileged(self._folder),
        )
        wait_for(self._listens, what="PgBouncer")

    def _listens(self):
        assert self._process.poll() is None, "PgBouncer did not start."
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def url(self, direct_url):
        return direct_url.replace(f":{self._postgres_port}/", f":{self.port}/")

    def stop(self):
        self._process.kill()
        self._process.wait()
        shutil.rmtree(self._folder)
