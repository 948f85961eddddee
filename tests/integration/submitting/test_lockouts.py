"""The limit on wrong tokens must not keep the farm's own users out."""

import secrets

import pytest
from starlette.testclient import TestClient

from flowq.server.access.throttle import GUESSES
from flowq.server.access.tokens import Tokens
from flowq.server.app import create_app
from served_farm import TOKEN

PAGE = {"Accept": "text/html"}


def bearer(token):
    return {"Authorization": f"Bearer {token}"}


def guess_in_every_way(app):
    http = TestClient(app)
    for n in range(GUESSES + 1):
        answers = [http.get("/api/session", headers=bearer(f"guess-{n}")), http.get(Tokens(f"{n}").link("/api/jobs"))]
    assert [answer.status_code for answer in answers] == [429, 429]


def test_generated_tokens_get_in_beside_a_guesser_at_the_same_address(idle_farm):
    tokens = Tokens.of(idle_farm.settings)
    guess_in_every_way(app := create_app(idle_farm, tokens))
    http = TestClient(app)
    assert http.get("/metrics", headers=bearer(tokens.read)).status_code == 200
    assert http.get("/api/jobs", headers=bearer(tokens.write)).status_code == 200
    assert http.get(tokens.link("/api/jobs")).status_code == 200
    assert http.get("/api/jobs", headers={"Cookie": f"{tokens.cookie}={tokens.session('write')}"}).status_code == 200


@pytest.mark.parametrize(
    "chosen", ["0" * 48, "a-long-phrase-that-somebody-may-have-left-in-an-example-file", "c0ffee12345"]
)
def test_a_chosen_token_stays_protected_beside_a_generated_one(idle_farm, chosen):
    guess_in_every_way(app := create_app(idle_farm, Tokens(chosen, secrets.token_hex(24))))
    assert TestClient(app).get("/api/jobs", headers=bearer(chosen)).status_code == 429


def test_a_browser_that_knows_many_farms_on_this_host_signs_in_and_stays_in(app, idle_farm):
    browser = TestClient(app)
    for other in (Tokens(f"farm-{n}") for n in range(GUESSES + 5)):
        browser.cookies.set(other.cookie, other.session("write"), domain="testserver.local")
    assert ["Sign in" in browser.get("/", headers=PAGE).text for _ in range(2)] == [True, True]
    browser.post("/api/session", headers=bearer(TOKEN))
    assert browser.get("/api/jobs").status_code == 200
    restarted = TestClient(create_app(idle_farm, Tokens(TOKEN)), cookies=browser.cookies)
    assert restarted.get("/api/jobs").status_code == 200
