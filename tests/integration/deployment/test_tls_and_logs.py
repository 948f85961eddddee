"""A farm whose Redis and PostgreSQL want TLS and a password, and what it logs as JSON."""

import json
from types import SimpleNamespace
from urllib.parse import quote

import pytest
import trustme
from kombu.exceptions import OperationalError

import flowq
from checkout import PACKS
from farms import Shell, url_of
from flower_client import FlowerClient
from flowq.bus.celery_app import make_app
from flowq.bus.connection import Bus
from flowq.protocol.errors import FlowqError
from flowq.store.database import Database
from servers import wait_for
from tls_servers import TlsPostgres, TlsValkey

pytestmark = pytest.mark.slow

PASSWORD = "hush@hush:hush/hush#hush?hush%41 hush&+[é]"
TOKEN = "hush-token"
PACK = PACKS / "operator_nodes.py"


@pytest.fixture(scope="module")
def servers(tmp_path_factory):
    folder, authority = tmp_path_factory.mktemp("certificates"), trustme.CA()
    authority.cert_pem.write_to_path(folder / "ours.pem")
    trustme.CA().cert_pem.write_to_path(folder / "other.pem")
    certificate = authority.issue_cert("127.0.0.1")
    valkey, postgres = TlsValkey(certificate, PASSWORD), TlsPostgres(certificate, PASSWORD)

    def redis(ca="ours.pem", host="127.0.0.1", password=PASSWORD):
        trust = f"?ssl_ca_certs={folder / ca}" if ca else ""
        return f"rediss://:{quote(password, safe='')}@{host}:{valkey.tls_port}/3{trust}"

    def database(ca="ours.pem"):
        return f"{postgres.farm_url}?sslmode=verify-full&sslrootcert={folder / ca}"

    yield SimpleNamespace(redis=redis, database=database, valkey=valkey)
    valkey.stop()
    postgres.remove()


def test_a_farm_works_over_tls_and_logs_only_json_without_a_secret(servers, tmp_path, request):
    settings = {"FLOWQ_REDIS_URL": servers.redis(), "FLOWQ_DATABASE_URL": servers.database(), "FLOWQ_TOKEN": TOKEN}
    farm = Shell(tmp_path, FLOWQ_LOG_FORMAT="json", **settings)
    request.addfinalizer(farm.close)
    coordinator, worker = farm.start("coordinator", "--port", 0), farm.start("worker", "--slots", 1, "--nodes", PACK)
    workflow = flowq.Workflow("noisy")
    workflow.output("sound", workflow.add("ops.Noisy", id="noise", value=workflow.each([7])))
    workflow.output("picture", workflow.add("ops.Paint", prompt="a fox"))

    with FlowerClient(farm.start("flower", "--port", 0), TOKEN) as flower:
        [slot] = wait_for(flower.online, 120, farm.logs)
        wait_for(lambda: "Joined" in coordinator.log.read_text(), 120, farm.logs)
        workflow.save(tmp_path / "noisy.json")
        remote = {"FLOWQ_URL": url_of(coordinator)}
        farm.flowq("run", "noisy.json", "--nodes", PACK, "--job-id", "loud", "--out", "out", status=1, env=remote)
        wait_for(lambda: flower.get(f"/worker/{slot}").is_success)
        pages = [flower.get(path).raise_for_status().text for path in (f"/worker/{slot}", "/broker", "/api/workers")]
        queues = flower.json("/api/queues/length")["active_queues"]
        assert [queue["name"].partition(".")[0] for queue in queues] == ["backlog", "slot"]
    doctor = farm.flowq("doctor")
    arguments = [process.cmdline() for process in farm.processes()]
    for process in (flower.process, worker, coordinator):
        process.terminate()
    assert [process.wait(60) for process in (flower.process, worker, coordinator)] == [0, 0, 0]

    assert [line["value"] for line in farm.lines("out/outputs.jsonl")] == ["a fox"]
    logs = [process.log.read_text() for process in (coordinator, worker, flower.process)]
    for text in (*logs, *pages, doctor.stdout, doctor.stderr, str(arguments), str(farm.lines("out/failures.jsonl"))):
        assert "hush" not in text
    led, worked, _ = ([json.loads(line) for line in log.splitlines()] for log in logs)
    assert all({"time", "level", "message"} <= line.keys() for line in led + worked)

    def about_the_item(lines):
        subjects = {"job": "loud", "node": "noise", "key": [0]}
        return "\n".join(line["message"] for line in lines if subjects.items() <= line.items())

    assert "No answer from rediss://:***@127.0.0.1" in about_the_item(led)
    for text in ("the context", "from print", "a library\nin two", "from warnings", "ZeroDivisionError", "No answer"):
        assert text in about_the_item(worked)
    for text in ("from native code \\xff", "from a subprocess"):
        assert any(text in line["message"] and line["slot"] == slot.removeprefix("flowq@") for line in worked)


@pytest.mark.parametrize("flaw", [{"ca": "other.pem"}, {"ca": None}, {"host": "localhost"}], ids=str)
def test_neither_the_bus_nor_celery_trusts_a_wrong_certificate(servers, flaw):
    bus = Bus(servers.redis(**flaw), "default")

    with pytest.raises(FlowqError, match=r"certificate that is not trusted.*ssl_ca_certs=FILE"):
        bus.check()
    with pytest.raises(OperationalError, match="certificate verify failed"):
        make_app(bus).connection_for_write().ensure_connection(max_retries=0)


@pytest.mark.parametrize("command", ["coordinator", "worker", "flower"])
def test_a_service_with_the_wrong_authority_ends_with_one_line(servers, shell, command):
    refused = shell.flowq(
        command, status=2, env={"FLOWQ_REDIS_URL": servers.redis("other.pem"), "FLOWQ_LOG_FORMAT": "json"}
    )

    assert "not trusted" in json.loads(refused.stderr)["message"]
    assert "hush" not in refused.stderr


def test_a_wrong_password_or_scheme_for_redis_is_named(servers):
    faults = {
        servers.redis(password="hush, not this"): "refuses the password",
        servers.redis(password=""): "wants a password",
        servers.redis(ca=None).replace("rediss", "redis"): "rediss:// is with TLS",
    }
    for url, fault in faults.items():
        with pytest.raises(FlowqError, match=fault) as refusal:
            Bus(url, "default").check()
        assert "hush" not in str(refusal.value)


def test_a_user_whose_channels_are_restricted_is_told_the_rights_that_celery_needs(servers):
    def user(*rights):
        Bus(servers.redis(), "default").redis.execute_command("ACL", "SETUSER", "farm", "reset", "on", ">hush", *rights)
        return Bus(servers.redis(password="hush").replace("://", "://farm"), "default")

    with pytest.raises(FlowqError, match="too few rights") as refusal:
        user("~flowq:*", "&flowq:*", "+@all").check()
    user(*str(refusal.value).partition("Give it: ")[2].split()).check()


def test_celery_gets_a_password_that_is_given_as_an_option(servers):
    bus = Bus(f"redis://127.0.0.1:{servers.valkey.port}?db=2&password={quote(PASSWORD, safe='')}", "default")

    with make_app(bus).connection_for_write().ensure_connection(max_retries=0) as connection:
        assert int(connection.default_channel.client.client_info()["db"]) == 2


def test_a_wrong_authority_or_password_for_postgresql_is_named(servers):
    faults = {
        servers.database("other.pem"): "certificate verify failed",
        servers.database("absent.pem"): "absent.pem",
        servers.database().replace("farm:", "farm:hush"): "password authentication failed",
        servers.database().replace("%40", "@"): "%40",
    }
    for url, fault in faults.items():
        with pytest.raises(FlowqError, match=fault) as refusal:
            Database(url).prepare()
        assert "hush" not in str(refusal.value)
