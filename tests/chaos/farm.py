"""The farm that chaos is done to: its servers, its hosts, and a line from each host to each server that it uses."""

import re
import shutil
import signal
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import pytest

from chaos import workload
from chaos.s3_stub import BUCKET, S3Stub
from farms import LiveFarm
from faults import harm
from flowq.farm.direct import DirectFarm
from poolers import PgBouncer
from replicas import PostgresPair, ValkeyPair
from s3_server import point_at
from slow_line import SlowLine

LEASE = 3
REDIS, SQL, STORE = "redis", "postgresql", "store"


class Line(SlowLine):
    """To one server. Two faults may make a hole in it at once."""

    def __init__(self, target, rtt=0.0, mbit=0.0):
        super().__init__(rtt, mbit)
        self.port, self._holes = self.route(target), 0

    def point_at(self, target):
        self.targets[self.port] = target

    @contextmanager
    def holed(self):
        self._holes += 1
        self.hole()
        try:
            yield
        finally:
            self._holes -= 1
            if not self._holes:
                self.heal()


class Host:
    """Runs one worker or coordinator at a time, which is started again when it has ended, as systemd would."""

    def __init__(self, name, lines, mount, start):
        self.name, self.lines, self.mount, self._start = name, lines, mount, start
        self.start_again()

    def __str__(self):
        return self.name

    def start_again(self):
        self.process, self.was_killed = self._start(), False
        self.child = None
        """Of a worker that is chosen for a fault: the process that runs its nodes."""

    @property
    def has_started(self):
        """One that finds a server away as it starts says so, and ends."""
        return bool(re.search("Starting on|Standing by|Leading", self.process.log.read_text(errors="replace")))


class ChaosFarm(LiveFarm):
    """`api` is a user's, beside the servers. It meets their faults, and not those of the hosts' lines."""

    def __init__(self, folder, options, stack):
        """`stack` ends whatever is started here."""
        self._options, self._stack = options, stack
        self.postgres = PostgresPair("-c", "max_connections=400")
        stack.callback(self.postgres.remove)
        self.redis = ValkeyPair()
        stack.callback(self.redis.stop)
        self.database = self.postgres.new_database()
        self._pooler = self.s3 = self.store = None
        if options.pgbouncer:
            self._pooler = PgBouncer(self.postgres.port)
            stack.callback(self._pooler.stop)
        if options.store == "s3":
            self.s3 = S3Stub(folder / "s3")
            stack.callback(self.s3.close)
            point_at(self.s3.endpoint, stack.enter_context(pytest.MonkeyPatch.context()))
        else:
            self.store = harm.FailingStore(folder)
        settings = {
            "FLOWQ_LEASE_SECONDS": str(LEASE),
            "FLOWQ_REDIS_URL": self.redis.url,
            "FLOWQ_STORAGE_URL": f"s3://{BUCKET}" if self.s3 else self.store.url,
            "CHAOS_FOLDER": str(folder),
        }
        database = self._pooler.url(self.database) if self._pooler else self.database
        super().__init__(folder, database, [workload.PACK], **settings)
        stack.callback(self.close)
        self.api = DirectFarm(self.api.settings, retry_seconds=10)
        self.workers, self.coordinators = [], []

    def start_hosts(self):
        self.coordinators = [self._host(f"coordinator {n + 1}", is_worker=False) for n in range(2)]
        self.workers = [self._host(f"worker {n + 1}", is_worker=True) for n in range(self._options.workers)]
        self.wait_for_slots(len(self.workers))

    def _host(self, name, is_worker):
        slow, mount = (self._options.rtt / 1000, self._options.mbit), None
        lines = {REDIS: Line(self.redis.primary.port, *(slow if is_worker else ()))}
        env = {"FLOWQ_REDIS_URL": f"redis://127.0.0.1:{lines[REDIS].port}/0"}
        if not is_worker:
            lines[SQL] = Line((self._pooler or self.postgres.primary).port)
            env["FLOWQ_DATABASE_URL"] = self.database.replace(f":{self.postgres.port}/", f":{lines[SQL].port}/")
        if self.s3:
            lines[STORE] = Line(self.s3.server_port, *slow)
            env["AWS_ENDPOINT_URL"] = f"http://127.0.0.1:{lines[STORE].port}"
        elif is_worker:
            mount = harm.Mount(self.folder / name.replace(" ", "-"), self.store.url)
            env["FLOWQ_STORAGE_URL"] = str(mount.path)
        for line in lines.values():
            self._stack.callback(line.close)
        start = (lambda: self.worker(env=env)) if is_worker else (lambda: self.coordinator(packs=[], env=env))
        return Host(name, lines, mount, start)

    @property
    def hosts(self):
        return self.coordinators + self.workers

    def lines_to(self, server):
        return [host.lines[server] for host in self.hosts if server in host.lines]

    @contextmanager
    def holed(self, lines):
        with ExitStack() as stack:
            for line in lines:
                stack.enter_context(line.holed())
            yield

    def point_at_primary(self, server):
        """The server's name comes to lead to its new primary."""
        pair = self.redis if server == REDIS else self.postgres
        pair.point_at(pair.primary)
        for line in [] if server == SQL and self._pooler else self.lines_to(server):
            line.point_at(pair.primary.port)

    def restore(self, victim):
        """From whatever state a fault that went wrong has left it in."""
        if victim in (REDIS, SQL):
            pair = self.redis if victim == REDIS else self.postgres
            for member in (pair.primary, pair.replica):
                harm.send(harm.family(member.process), signal.SIGCONT)
                if member.process.poll() is not None:
                    member.start()
                if victim == REDIS:
                    member.client.config_set("maxmemory", 0)
                    if member.client.info("replication").get("master_failover_state", "no-failover") != "no-failover":
                        member.client.execute_command("FAILOVER", "ABORT")
            if victim == SQL:
                pair.primary.configure("default_transaction_read_only", "off")
            pair.rejoin()
            self.point_at_primary(victim)

    def blob_file(self, sha256):
        return self.s3.folder / "blobs" / sha256 if self.s3 else self.store.folder / sha256[:2] / sha256

    def blob_files(self):
        return sorted(self.s3.folder.glob("blobs/*") if self.s3 else self.store.folder.glob("??/*"))

    def keep_state(self):
        """Beside the logs: what Redis holds, and the database, which is stopped for that."""
        with suppress(Exception):
            Path(self.folder, "redis.txt").write_text("\n".join(_described(self.redis.primary.client)))
        with suppress(Exception):
            self.postgres.primary.stop()
            shutil.copytree(self.postgres.primary.data, self.folder / "postgresql")


def _described(redis):
    readers = {b"hash": redis.hgetall, b"string": redis.get, b"list": redis.llen, b"stream": redis.xinfo_stream}
    for key in sorted(redis.scan_iter()):
        yield f"{key.decode()}: {readers.get(redis.type(key), redis.type)(key)!s:.20000}"
