"""A Redis that cannot work is refused at start and by `doctor`. One that stops being the primary is left."""

import signal
import socketserver
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import redis

from flowq.bus import primary
from flowq.bus.claims import Claims
from flowq.bus.connection import Bus
from flowq.bus.heartbeats import Heartbeats
from flowq.bus.reports import Reports
from flowq.farm.diagnostics.servers import check_redis
from flowq.protocol.errors import FlowqError
from flowq.protocol.tasks import START, WAKE
from flowq.settings import Settings
from replicas import ValkeyPair
from servers import Valkey, free_port, wait_for


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    folder = str(tmp_path_factory.mktemp("cluster"))
    server = Valkey("--cluster-enabled", "yes", "--cluster-port", str(free_port()), "--dir", folder)
    yield server
    server.stop()


@pytest.fixture(scope="module")
def pair():
    pair = ValkeyPair()
    yield pair
    pair.stop()


@pytest.mark.parametrize("command", ["coordinator", "worker", "up --port 0", "flower --port 0"])
def test_no_service_starts_on_a_cluster(cluster, shell, command):
    refused = shell.flowq(*command.split(), status=2, env={"FLOWQ_REDIS_URL": cluster.url})

    assert "is in cluster mode" in refused.stderr


def test_a_coordinator_that_starts_while_redis_is_silent_waits_for_it(make_farm):
    farm = make_farm()
    farm.valkey.process.send_signal(signal.SIGSTOP)
    try:
        coordinator = farm.coordinator()
        wait_for(lambda: "Waiting for it." in coordinator.log.read_text(), what=farm.logs)
    finally:
        farm.valkey.process.send_signal(signal.SIGCONT)

    wait_for(lambda: "Leading" in coordinator.log.read_text(), what=farm.logs)


@pytest.mark.parametrize("database", ["/0", "/2"])
def test_doctor_names_a_cluster(cluster, database):
    with pytest.raises(FlowqError, match="is in cluster mode"):
        list(check_redis(Settings(redis_url=cluster.url.removesuffix("/0") + database)))


@pytest.mark.parametrize(
    "answers",
    [
        {b"HELLO": b"*4\r\n$7\r\nversion\r\n$6\r\n6.2.14\r\n$4\r\nrole\r\n$6\r\nmaster\r\n"},
        {b"INFO": b"$21\r\nredis_version:5.0.7\r\n\r\n"},
    ],
    ids=["6", "5, which has no HELLO"],
)
def test_an_old_redis_is_refused_by_its_version(answers):
    class OldRedis(socketserver.BaseRequestHandler):
        def handle(self):
            while request := self.request.recv(4096):
                known = answers | {b"PING": b"+PONG\r\n"}
                self.request.sendall(known.get(request.split()[2], b"-ERR unknown command\r\n"))

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), OldRedis) as server:
        server.daemon_threads = True
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        with pytest.raises(FlowqError, match=r"is version [56]\.\d+\.\d+, and flowq needs Redis 7"):
            Bus(f"redis://127.0.0.1:{server.server_address[1]}", "default").check()
        server.shutdown()


@pytest.mark.parametrize(
    ("rights", "named"),
    [
        ("~* +@all -@scripting", "EVALSHA, SCRIPT"),
        ("~* +@all -xtrim -brpop", "XTRIM, BRPOP"),
        ("~* +@all -multi", "MULTI"),
        ("~* +@all -exec", "EXEC"),
        ("~* +@all -ping", "PING"),
        ("~flowq:other:* +@all", r"GET, SET, .* and \d+ more"),
    ],
)
def test_denied_commands_are_named_and_none_is_run(valkey, rights, named):
    valkey.client.execute_command("ACL", "SETUSER", "farm", "on", ">hush", "allchannels", *rights.split())

    with pytest.raises(FlowqError, match=rf"too few rights: it denies {named}\. Give it"):
        Bus(valkey.url.replace("://", "://farm:hush@"), "default").check()
    assert valkey.client.keys() == []


def test_a_command_that_was_removed_is_named():
    server = Valkey("--rename-command", "SCAN", "")
    try:
        with pytest.raises(FlowqError, match="it denies SCAN"):
            Bus(server.url, "default").check()
    finally:
        server.stop()


def test_a_full_redis_is_not_refused(valkey):
    valkey.client.config_set("maxmemory", 1)

    assert Bus(valkey.url, "default").passing_fault() is None


def test_a_replica_is_named_by_doctor_and_once_at_start_but_not_refused(pair, caplog):
    ((verdict, text),) = check_redis(Settings(redis_url=pair.replica.url))
    Bus(pair.replica.url, "default").check()

    assert verdict == "FAULT" and "is a read-only replica" in text
    assert caplog.messages == [text]


def test_every_kind_of_command_leaves_a_former_primary_at_its_first_try(pair, monkeypatch):
    monkeypatch.setattr(primary, "_RECHECK_SECONDS", 0)
    uses = {
        "a write": lambda bus: Reports(bus).send(WAKE),
        "a transaction": lambda bus: Reports(bus).send_encoded([b"", b""]),
        "a script": lambda bus: Claims(bus).offer(1, {}) or Reports(bus).trim(1, START, []),
        "a script with flags": lambda bus: Claims(bus).establish(1, {}),
        "a pipeline": lambda bus: bus.redis.pipeline(transaction=False).get("a").set("a", 1).execute(),
        "a read": lambda bus: Heartbeats(bus).view(),
        "a blocking read": lambda bus: Reports(bus).read(START, 0.01, 1),
    }
    buses = {name: Bus(pair.url, name.replace(" ", "_")) for name in (*uses, "blocked")}
    for bus in buses.values():
        bus.redis.ping()
    with ThreadPoolExecutor() as threads:
        blocked = threads.submit(buses["blocked"].redis.brpop, "queue", 2)
        wait_for(lambda: pair.primary.client.info("clients")["blocked_clients"])
        pair.point_at(pair.replica)
        pair.promote(lossless=False)
        pair.primary.client.lpush("queue", "task")

        assert blocked.result() == (b"queue", b"task")
    for name, use in uses.items():
        use(buses[name])
        assert buses[name].redis.role()[0] == b"master", name


def test_a_replica_that_refuses_stale_reads_counts_as_a_lost_connection(pair):
    pair.rejoin()
    bus = Bus(pair.primary.url, "default")
    bus.redis.ping()
    pair.promote(lossless=False)
    pair.rejoin()  # A link that was still being made would survive the next step.
    pair.stop_replicating()
    pair.replica.client.config_set("replica-serve-stale-data", "no")

    with pytest.raises(redis.ConnectionError, match="read-only replica"):
        Heartbeats(bus).all()
