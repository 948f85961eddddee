"""`--notify`, with a receiver on loopback that checks signatures with the Standard Webhooks library."""

import asyncio
import base64
import threading
import time
from contextlib import closing
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from standardwebhooks import Webhook

import flowq
from flowq.cli.reports.notifications import notification_lines
from flowq.client.submitting import KnownNodes, prepare_job
from flowq.coordinator.notifications import delivery
from flowq.farm.direct import DirectFarm
from flowq.graph.builder import graph_of
from flowq.protocol.jobs import job_options
from flowq.protocol.webhooks import is_listed
from flowq.settings import Settings, load_settings
from flowq.store import jobs, notifications
from served_farm import READ_TOKEN, document, echoing
from servers import wait_for

SECRET = "whsec_" + base64.b64encode(b"thirty-two bytes that are secret").decode()
HIDDEN = ("pass-word", "hidden-path", SECRET[6:])


class Receiver(ThreadingHTTPServer):
    """It gives its `answers` in turn, and then 204. While `is_open` is cleared, it keeps each request waiting."""

    daemon_threads = True

    def __init__(self):
        self.answers, self.requests, self.is_open = [], [], threading.Event()
        self.is_open.set()
        super().__init__(("127.0.0.1", 0), _Handler)
        self.origin = f"http://127.0.0.1:{self.server_port}"
        self.url = f"http://me:pass-word@127.0.0.1:{self.server_port}/hooks/hidden-path"

    def payloads(self, secret=SECRET):
        return [Webhook(secret).verify(body, headers) for _, headers, body in self.requests]


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        headers = {name.lower(): value for name, value in self.headers.items()}
        self.server.requests.append((self.path, headers, self.rfile.read(int(headers["content-length"]))))
        self.server.is_open.wait()
        self.send_response(self.server.answers.pop(0) if self.server.answers else 204)
        self.send_header("Location", "/elsewhere")
        self.end_headers()

    def log_message(self, *_):
        pass


@pytest.fixture
def receiver():
    with Receiver() as server:
        server.handle_error = lambda *_: None
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.is_open.set()
        server.shutdown()


@pytest.fixture
def farm(tmp_path, database_url, monkeypatch):
    """It has no coordinator, so the tests stop its jobs as one would."""
    monkeypatch.setattr(delivery, "_POLL_SECONDS", 0.01)
    with closing(DirectFarm(Settings(home=tmp_path, database_url=database_url, notify_secret=SECRET))) as farm:
        yield farm


def submit(farm, job_id="night", again=False, **options):
    prepared = prepare_job(graph_of(echoing()), {}, KnownNodes(dict), job_id=job_id, options=job_options(**options))
    return prepared.send(farm, again=again)


def stop(farm, status="completed", job_id="night"):
    with farm.database.write() as connection:
        return jobs.set_as_leader(connection, farm.serial(job_id), {"status": status, "request": None})


def deliver(farm, delays=(0, 0), senders=1):
    (orphaned := threading.Event()).set()

    async def together():
        await asyncio.gather(
            *(delivery.Deliverer(farm.settings, farm.database, delays).run(orphaned) for _ in range(senders))
        )

    asyncio.run(together())


def test_a_notification_is_signed_and_retried_under_one_id_and_no_redirect_is_followed(farm, receiver):
    receiver.answers = [500, 307]
    submit(farm, notify=receiver.url)
    assert stop(farm)
    deliver(farm, senders=2)
    first, *others = receiver.payloads()
    assert others == [first, first]
    assert (first["type"], first["data"]["id"], first["data"]["run"]) == ("job.completed", "night", 1)
    (sent,) = farm.job("night").notifications
    assert (sent.state, sent.attempts, sent.to) == ("delivered", 3, receiver.origin)
    assert {(path, headers["webhook-id"], headers["authorization"]) for path, headers, _ in receiver.requests} == {
        ("/hooks/hidden-path", sent.id, "Basic " + base64.b64encode(b"me:pass-word").decode())
    }


def test_what_is_given_up_stays_in_the_status_and_no_secret_is_shown(farm, receiver, caplog):
    receiver.answers = [503, 503, 503, 410]
    submit(farm, notify=receiver.url)
    for status in ("failed", "paused", "completed"):
        stop(farm, status)
        deliver(farm)
        farm.resume("night")
    job = farm.job("night")
    assert list(notification_lines(job)) == [
        f"Gave up notifying {receiver.origin} that run 1 is failed, after 3 attempts: it answered 503.",
        f"Gave up notifying {receiver.origin} that run 2 is paused, after 1 attempt: it answered 410.",
        f"Notified {receiver.origin} that run 3 is completed.",
        f"{receiver.origin} will be notified when it stops.",
    ]
    shown = f"{job!r} {job.model_dump_json()} {receiver.payloads()} {caplog.text}"
    assert "Gave up" in caplog.text and not any(secret in shown for secret in HIDDEN)


def test_an_address_stays_until_it_is_changed_and_a_job_without_one_sends_nothing(farm, receiver):
    submit(farm)
    assert not stop(farm) and not farm.ask(jobs.any_notifies)
    farm.resume("night")
    assert submit(farm, notify=receiver.url).notify == receiver.origin
    assert submit(farm, again=True).notify == receiver.origin
    stop(farm, "paused")
    assert submit(farm, notify=receiver.url).warnings == []
    farm.stop("night", "cancel")
    assert farm.resume("night", {"notify": "none"}).notify is None and not stop(farm)
    deliver(farm)
    assert sorted(payload["type"] for payload in receiver.payloads()) == ["job.cancelled", "job.paused"]


@pytest.mark.parametrize("database_url", ["sqlite"], indirect=True)
def test_what_a_dead_sender_had_claimed_is_sent_and_a_silent_receiver_is_left(farm, receiver, monkeypatch):
    monkeypatch.setattr(delivery, "TIMEOUT", 0.3)
    submit(farm, notify=receiver.url)
    stop(farm)
    assert notifications.claim(farm.database, farm.ask(notifications.earliest, 1)[0], time.time() + 0.1)
    receiver.is_open.clear()
    deliver(farm, delays=())
    assert [(each.state, each.error) for each in farm.job("night").notifications] == [
        ("given_up", "it did not answer within 0.3 s")
    ]


@pytest.mark.parametrize("database_url", ["sqlite"], indirect=True)
def test_a_sender_that_a_farm_has_left_gives_way_to_one_with_the_corrected_secret(farm, receiver):
    receiver.answers = [401]
    submit(farm, notify=receiver.url)
    stop(farm)
    earlier = farm.settings.model_copy(update={"notify_secret": None})
    (orphaned := threading.Event()).set()

    async def one_farm_after_another():
        left = asyncio.create_task(delivery.Deliverer(earlier, farm.database, [3600]).run(orphaned))
        while farm.ask(notifications.has_untried):
            await asyncio.sleep(0.01)
        later = asyncio.create_task(delivery.Deliverer(farm.settings, farm.database).run(orphaned))
        await asyncio.wait_for(left, 30)
        assert notifications.claim(farm.database, farm.ask(notifications.earliest, 1)[0], 0)  # The hour has passed.
        await later

    asyncio.run(one_farm_after_another())
    _, headers, body = receiver.requests[-1]
    assert Webhook(SECRET).verify(body, headers)["type"] == "job.completed"


@pytest.mark.slow
def test_it_arrives_although_the_coordinator_is_killed_and_none_takes_over(make_farm, receiver):
    receiver.answers = [503]
    receiver.is_open.clear()
    farm = make_farm(FLOWQ_NOTIFY_SECRET=SECRET)
    coordinator = farm.coordinator()
    farm.submit(echoing(), job_id="night", notify=receiver.url)
    farm.api.push("night", "items", [1], end=True)
    assert farm.wait("night").status == "completed"
    coordinator.kill()
    coordinator.wait()
    receiver.is_open.set()
    wait_for(lambda: farm.api.job("night").notifications[0].state == "delivered", 60, farm.logs)
    assert [payload["type"] for payload in receiver.payloads()] == ["job.completed"] * 2
    wait_for(lambda: not farm.processes(), 60)
    assert not any(secret in f"{farm.logs()} {farm.events('night')}" for secret in HIDDEN)


@pytest.mark.slow
def test_it_arrives_after_the_embedded_farm_of_a_detached_job_has_ended(shell, receiver):
    receiver.answers = [503]
    receiver.is_open.clear()
    workflow = flowq.Workflow()
    workflow.output("one", workflow.each([1]))
    workflow.save(shell.folder / "one.json")
    shell.flowq("run", "one.json", "--workers=1", "--detach", "--notify", receiver.url)
    wait_for(lambda: receiver.requests and len(shell.processes()) == 1, 60, shell.logs)
    receiver.is_open.set()
    wait_for(lambda: not shell.processes(), 60, shell.logs)
    secret = (shell.folder / ".flowq/notify-secret").read_text().strip()
    assert [payload["type"] for payload in receiver.payloads(secret)] == ["job.completed"] * 2
    assert f"Notified {receiver.origin} that run 1 is completed." in shell.flowq("status").stdout


@pytest.mark.slow
def test_over_http_only_a_listed_address_is_taken_and_none_is_shown(api, idle_farm, receiver, monkeypatch):
    listing = idle_farm.settings.model_copy(update={"notify_urls": [f"{receiver.origin}/hooks"]})
    monkeypatch.setattr(idle_farm, "settings", listing)
    job = {"graph": document(echoing()), "job_id": "listed"}
    assert api.post("/api/jobs", json=job | {"options": {"notify": receiver.url}}).json()["notify"] == receiver.origin
    other = {"notify": receiver.url.replace("/hooks", "/other")}
    refusals = [
        api.post("/api/jobs", json=job | {"options": other}),
        api.post("/api/jobs/listed/resume", json=other),
        api.post("/api/jobs/listed/redo", json=other),
        api.post("/api/jobs/listed/retry", json={"groups": ["a"], **other}),
        api.post("/api/generate", json={"prompts": ["a"], "model": "procedural", **other}),
    ]
    assert all(answer.status_code == 422 and "FLOWQ_NOTIFY_URLS" in answer.text for answer in refusals)
    generated = api.post("/api/generate", json={"prompts": "a", "model": "procedural", "notify": receiver.url})
    assert generated.json()["notify"] == receiver.origin
    reader = {"Authorization": f"Bearer {READ_TOKEN}"}
    read = [api.get(f"/api/{path}", headers=reader) for path in ("jobs", "jobs/listed", "jobs/listed/graph", "doctor")]
    assert not any(secret in answer.text for answer in [*refusals, *read] for secret in HIDDEN)


def test_a_retry_can_bring_an_address(served, receiver):
    workflow = flowq.Workflow()
    workflow.add("nodetool.list.GetElement", values=["only"], index=workflow.each([5]))
    job = served.run(workflow)
    served.api.reruns.retry(job.id, [served.api.reruns.failure_groups(job.id)[0]["id"]], receiver.url)
    wait_for(lambda: [each for each in served.api.job(job.id).notifications if each.state == "delivered"], 60)
    (payload,) = receiver.payloads((served.folder / "home/notify-secret").read_text().strip())
    assert (payload["type"], payload["data"]["run"], payload["data"]["failures"]) == ("job.failed", 2, 1)


def test_an_entry_covers_only_what_is_below_it():
    listed = load_settings(notify_urls="https://a.test/hooks, http://b.test:81/in?key=1,2").notify_urls
    covered = ["https://a.test/hooks", "https://u:p@A.test:443/hooks/x?y", "http://b.test:81/in?key=1,2"]
    others = ["https://a.test/hooksx", "https://a.test/hooks/../x", "https://a.test/hooks/%2e%2E/x", "https://a.test"]
    others += ["http://a.test/hooks", "https://a.test.c.test/hooks", "https://a.test@c.test/hooks"]
    others += ["https://a.test:444/hooks", "http://b.test:81/in", "http://b.test:81/in/x?key=1,2"]
    assert [url for url in covered + others if is_listed(url, listed)] == covered


@pytest.mark.parametrize(
    "url", ["", "a.test", "ftp://a.test", "http://a.test\\@b.test", "http://u:pass-word@/", "http://a.test:0"]
)
def test_what_is_no_address_is_refused_without_being_repeated(url):
    with pytest.raises(flowq.FlowqError, match="address to notify") as raised:
        job_options(notify=url)
    assert "pass-word" not in str(raised.value)


def test_a_secret_that_no_library_could_use_is_refused():
    with pytest.raises(flowq.FlowqError, match="FLOWQ_NOTIFY_SECRET: write whsec_"):
        load_settings(notify_secret="hunter2")
