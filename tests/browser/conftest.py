"""Chromium on the dashboard of a shared farm."""

import os
import re
import shutil
from contextlib import closing, contextmanager

import pytest
from playwright.sync_api import expect, sync_playwright

import dashboard_nodes
import lineage_nodes
from browsers import FULL, READ
from farms import LiveFarm, url_of

QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]

expect.set_options(timeout=30_000)


@contextmanager
def _dashboard_farm(folder):
    packs = [lineage_nodes.__file__, dashboard_nodes.__file__]
    with closing(LiveFarm(folder, None, packs, FLOWQ_TOKEN=FULL, FLOWQ_READ_TOKEN=READ)) as farm:
        coordinator = farm.coordinator("--port", 0)
        farm.worker("--name", "one", "--tags", "gpu,a100")
        farm.wait_for_slots(1)
        farm.url = url_of(coordinator)
        yield farm


@pytest.fixture(scope="module")
def dashboard_farm(lasting_farms):
    """The farm of the tests with a browser, which each module finds empty. It has one slot, and is at `url`."""
    with lasting_farms.lent(_dashboard_farm) as farm:
        yield farm


@pytest.fixture(scope="module")
def browser():
    """Playwright keeps an event loop running in this thread, so it cannot last into other modules."""
    path = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if path is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("The dashboard's tests need chromium on PATH.")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=QUIET)


@pytest.fixture
def farm(browser, dashboard_farm):
    return dashboard_farm


@pytest.fixture
def visit(browser, farm):
    """Opens a page. The test fails on a script's error, a breach of the policy, or a request to another origin."""
    contexts, faults = [], []

    def visit(place, token=FULL, **options):
        contexts.append(browser.new_context(**{"viewport": {"width": 1280, "height": 900}} | options))
        page = contexts[-1].new_page()
        page.on("pageerror", lambda error: faults.append(error))
        page.on("console", lambda line: re.search("Policy|Trusted", line.text) and faults.append(line.text))
        page.on("request", lambda sent: sent.url.startswith((farm.url, "data:")) or faults.append(sent.url))
        page.goto(f"{farm.url}/#/{place}")
        page.get_by_label("Token").fill(token)
        page.keyboard.press("Enter")
        expect(page.locator("main h1")).to_be_visible()
        return page

    yield visit
    for context in contexts:
        context.close()
    assert faults == []
