"""A sweep that format 1 stored, in a browser."""

import tarfile

import pytest
from playwright.sync_api import expect

from browsers import FULL, button
from checkout import TESTS
from farms import url_of


@pytest.fixture
def farm(browser, make_farm, tmp_path):
    with tarfile.open(TESTS / "migration/generated-0.1.0.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    farm = make_farm(
        f"sqlite:///{tmp_path}/home/flowq.db", FLOWQ_STORAGE_URL=f"{tmp_path}/home/blobs", FLOWQ_TOKEN=FULL
    )
    farm.url = url_of(farm.coordinator("--port", 0))
    return farm


def test_a_sweep_of_format_1_is_searched_compared_opened_and_marked(farm, visit):
    stored = [asset for asset in farm.api.manifest("sweep") if asset["metadata"].get("prompt") == "a hill"]
    page = visit("jobs/sweep/compare?search=HILL")
    expect(page.get_by_role("columnheader").last).to_contain_text("guidance")
    expect(tiles := page.locator(".tile:has(img.loaded)")).to_have_count(len(stored))
    tiles.first.click()
    expect(page.locator(".detail .prompt")).to_have_text("a hill")
    expect(page.locator(".chain li").first).to_contain_text("image")
    button(page, "Reject").click()
    expect(page.locator(".toast")).to_contain_text("Rejected")
    assert [asset["number"] for asset in farm.api.manifest("sweep") if asset.get("mark")] == [stored[0]["number"]]
