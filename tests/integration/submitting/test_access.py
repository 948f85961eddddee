"""Error codes, wrong tokens, and what the read-only token may do."""

import inspect
import re
import time

import httpx
import pytest
from fastapi.routing import APIRoute
from starlette.testclient import TestClient
from starlette.websockets import WebSocketDisconnect

import flowq
from flowq.server import app as server
from flowq.server import limits
from flowq.server.access import throttle
from flowq.server.access.throttle import GUESSES, Throttle
from flowq.server.access.tokens import Tokens
from flowq.server.websocket import connection as websocket
from served_farm import READ_TOKEN, TOKEN, echoing


def bearer(token, **others):
    return {"Authorization": f"Bearer {token}", **others}


def caller(app, address="127.0.0.1"):
    return TestClient(app, client=(address, 1))


def client_of(app, token):
    """flowq's own client, whose requests go to the app in this process."""

    def forward(request):
        answer = caller(app).request(
            request.method, str(request.url), headers=dict(request.headers), content=request.read()
        )
        return httpx.Response(answer.status_code, headers=dict(answer.headers), content=answer.content)

    client = flowq.Client("http://testserver", token)
    session = client._farm.session
    session._http = httpx.Client(**session.client_options, transport=httpx.MockTransport(forward))
    return client


def guess(http, times=GUESSES):
    return {http.get("/api/jobs", headers=bearer(f"guess-{n}")).status_code for n in range(times)}


def test_each_kind_of_error_has_its_code_over_http(api):
    answers = {
        "invalid": api.post("/api/jobs", json={"graph": 1}),
        "unauthorized": api.get("/api/jobs", headers=bearer("wrong")),
        "forbidden": api.post("/api/prune", json={}, headers=bearer(READ_TOKEN)),
        "not_found": api.get("/api/jobs/absent"),
        "method_not_allowed": api.put("/api/jobs"),
        "too_large": api.post("/api/jobs", json={"graph": {"nodes": [{}] * (limits.NODES + 1)}}),
    }
    assert [answer.json()["code"] for answer in answers.values()] == list(answers)
    assert [answer.status_code for answer in answers.values()] == [422, 401, 403, 404, 405, 413]
    assert api.get("/api/absent").json()["code"] == "not_found"


def test_the_websocket_gives_the_same_codes(app):
    with caller(app).websocket_connect(f"/ws?api_key={READ_TOKEN}") as socket:
        socket.send_json({"command": "set_mode", "data": {"mode": "text"}})
        socket.receive()
        for command, code in (("get_status", "not_found"), ("cancel_job", "forbidden"), ("absent", "invalid")):
            socket.send_json({"command": command, "data": {"job_id": "absent"}})
            assert socket.receive_json()["code"] == code


def test_the_client_raises_the_public_class_of_each_code(app):
    client = client_of(app, TOKEN)
    job = client.submit(echoing(), job_id="taken")
    assert isinstance(job, flowq.JobHandle) and isinstance(job.state(), flowq.Job)
    for kind, code, call in (
        (flowq.NotFound, "not_found", lambda: client.job("absent")),
        (flowq.Conflict, "conflict", lambda: client.submit(echoing(), job_id="taken", seed=7)),
        (flowq.Forbidden, "forbidden", lambda: client_of(app, READ_TOKEN).job("taken").cancel()),
        (flowq.Unauthorized, "unauthorized", lambda: client_of(app, "wrong").jobs()),
        (flowq.RateLimited, "rate_limited", lambda: (guess(caller(app)), client_of(app, TOKEN).jobs())),
    ):
        with pytest.raises(kind) as raised:
            call()
        assert raised.value.code == code and isinstance(raised.value, flowq.FlowqError)


def test_every_class_that_a_client_returns_is_public():
    returned = set()
    for kind in (flowq.Client, flowq.AsyncClient, flowq.JobHandle, flowq.AsyncJobHandle):
        for name, method in inspect.getmembers(kind, inspect.isfunction):
            if not name.startswith("_"):
                text = inspect.formatannotation(method.__annotations__["return"])
                returned |= set(re.findall(r"\b[A-Z]\w+", re.sub(r"Grid\[.*\]", "Grid", text)))
    returned -= {"None", "Any", "Path", "Iterator", "AsyncIterator"}
    assert "Job" in returned and {name for name in returned if not hasattr(flowq, name)} == set()


def test_after_too_many_guesses_the_right_token_is_answered_like_a_wrong_one(app):
    http = caller(app)
    assert guess(http) == {401}
    answers = [http.post("/api/session", headers=bearer(token)) for token in (TOKEN, READ_TOKEN, "wrong")]
    assert len({(a.status_code, re.sub(r"\d+ s", "", a.text), *sorted(a.headers)) for a in answers}) == 1
    assert answers[0].status_code == 429 and 0 < int(answers[0].headers["retry-after"]) <= 60
    with pytest.raises(WebSocketDisconnect), http.websocket_connect(f"/ws?api_key={TOKEN}"):
        pass
    assert http.get("/healthz").status_code == 200
    assert caller(app, "127.0.0.2").get("/api/jobs", headers=bearer(TOKEN)).status_code == 200


def test_guesses_at_the_websocket_count_too(app):
    http = caller(app)
    for n in range(GUESSES):
        with pytest.raises(WebSocketDisconnect), http.websocket_connect(f"/ws?api_key=guess-{n}"):
            pass
    assert http.get("/api/jobs", headers=bearer(TOKEN)).status_code == 429


def test_an_old_token_that_is_sent_again_and_again_locks_nobody_out(app):
    http = caller(app)
    assert {http.get("/metrics", headers=bearer("old")).status_code for _ in range(3 * GUESSES)} == {401}
    assert {http.get("/api/session").status_code for _ in range(3 * GUESSES)} == {401}
    assert http.get("/api/jobs", headers=bearer(TOKEN)).status_code == 200


def test_whoever_is_signed_in_goes_on_beside_a_guesser(app):
    browser, client, guesser = caller(app), client_of(app, TOKEN), caller(app)
    browser.post("/api/session", headers=bearer(TOKEN))
    client.jobs()
    guess(guesser)
    assert browser.get("/api/jobs").status_code == 200
    for n in range(GUESSES):
        guesser.get(Tokens(f"guess-{n}").link("/api/jobs"))
    assert browser.get("/api/jobs").status_code == 200 and client.jobs(1) is not None


def test_the_read_token_buys_no_guesses_at_the_full_one(app):
    http, own = caller(app), {"X-Flowq-Client": "a" * 32}
    for n in range(GUESSES):
        assert http.get("/api/jobs", headers=bearer(READ_TOKEN, **own)).status_code == 200
        http.get("/api/jobs", headers=bearer(f"guess-{n}", **own))
    assert http.get("/api/jobs", headers=bearer(TOKEN, **own)).status_code == 429


@pytest.mark.parametrize("way", ["cookie", "link"])
def test_a_token_cannot_be_guessed_by_signing_with_it(app, way):
    def attempt(token):
        tokens = Tokens(token)
        if way == "link":
            return caller(app).get(tokens.link("/api/jobs")).status_code
        return (
            caller(app).get("/api/jobs", headers={"Cookie": f"{tokens.cookie}={tokens.session('write')}"}).status_code
        )

    assert attempt(TOKEN) == 200
    assert [attempt(f"guess-{n}") for n in range(GUESSES)] == [401] * GUESSES
    assert attempt(TOKEN) == attempt("wrong") == 429


def test_a_session_of_the_first_release_still_works():
    from flowq.server.access.tokens import _signed

    assert Tokens("a").role_of_session(_signed("a", "session", int(time.time()) + 60)) == "write"


def test_guesses_stop_counting_after_a_minute_and_their_memory_is_bounded():
    now = [0.0]
    counts = Throttle(lambda: now[0])
    for n in range(GUESSES):
        counts.count(f"2001:db8::{n}", [str(n)])
    assert (counts.wait("2001:db8::ffff"), counts.wait("2001:db8:1::")) == (60, 0)
    for n in range(3 * throttle.ADDRESSES):
        counts.count(f"2001:db8:{n + 1:x}::", [str(n)])
    assert len(counts._wrong) == throttle.ADDRESSES + 1
    assert counts.wait("2001:db8::") and counts.wait("192.0.2.1")
    now[0] = 60
    assert not (counts.wait("2001:db8::") or counts.wait("192.0.2.1") or counts._wrong)


def test_the_read_token_is_refused_on_every_route_that_is_no_get(app):
    routes = [route for router in server._ROUTERS for route in router.routes if isinstance(route, APIRoute)]
    changing = {(method, route.path) for route in routes for method in route.methods - {"GET", "HEAD"}}
    documented = {(method.upper(), path) for path, methods in app.openapi()["paths"].items() for method in methods}
    assert changing > {route for route in documented if route[0] != "GET"} > {("POST", "/api/jobs")}
    by_token, by_cookie = caller(app), caller(app)
    by_token.headers.update(bearer(READ_TOKEN))
    by_cookie.post("/api/session", headers=bearer(READ_TOKEN))
    for method, path in (route for route in changing if route[1] != "/api/session"):
        path = re.sub(r"\{.*?\}", "1", path)
        link = Tokens(TOKEN).link(path)
        for http, address in ((by_token, path), (by_cookie, path), (caller(app), link)):
            answer = http.request(method, address, json={}, headers={"X-Requested-With": "flowq"})
            assert (answer.status_code, answer.json()["code"]) == (403, "forbidden"), (method, path)


def test_no_get_and_no_command_of_the_read_token_writes_to_the_database(app, idle_farm, monkeypatch):
    client_of(app, TOKEN).submit(echoing(), job_id="read")
    writes = []
    monkeypatch.setattr(idle_farm.database, "write", lambda: writes.append(path) or 1 / 0)
    http = TestClient(app, headers=bearer(READ_TOKEN), raise_server_exceptions=False)
    for path, methods in app.openapi()["paths"].items():
        if "get" in methods and not path.endswith("/events"):  # Which would last as long as the job.
            address = re.sub(r"\{.*?\}", "1", path.replace("{id}", "read"))
            assert http.get(address, params={"job_id": "read", "wait": 0}).status_code != 500, path
    with http.websocket_connect("/ws") as socket:
        socket.send_json({"command": "set_mode", "data": {"mode": "text"}})
        socket.receive()
        socket.send_json({"command": "?"})
        commands = set(socket.receive_json()["error"].rstrip(".").partition("flowq has: ")[2].split(", "))
        assert "run_job" in commands
        for path in commands - websocket._READ_ONLY_COMMANDS:
            socket.send_json({"command": path, "data": {"job_id": "read"}})
            assert socket.receive_json()["code"] == "forbidden", path
    assert not writes
