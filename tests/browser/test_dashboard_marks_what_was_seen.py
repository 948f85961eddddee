"""A key or a click marks the images that were on the screen, whatever arrives meanwhile."""

import pytest
from playwright.sync_api import expect

import dashboard_nodes
import flowq
from browsers import button


def cells(farm, gate=""):
    """Six images, of which the last three wait for `gate`."""
    w = flowq.Workflow()
    w.add(dashboard_nodes.cell, id="image", number=w.each(range(6)), gate=str(gate))
    return farm.submit(w)


def marks(farm, job):
    return {place: asset["mark"] for place, asset in enumerate(farm.api.manifest(job)) if asset.get("mark")}


def search_slowly(page, text):
    """Returns what lets the answer through."""
    held = []
    page.route("**/api/assets?*search=*", lambda route: held.append(route))
    with page.expect_request("**/api/assets?*search=*"):
        page.get_by_label("Search prompts").fill(text)
    expect(page.locator(".summary")).to_have_text("Searching…")

    def answer():
        page.route("**/api/assets?*search=*", lambda route: route.continue_())
        for route in held:
            route.continue_()

    return answer


@pytest.mark.parametrize(("first", "summary"), [("ArrowRight", "2 of 6 images"), ("Control+a", "All 2 selected")])
def test_while_a_filter_loads_a_key_marks_nothing_and_a_click_marks_its_own_tile(farm, visit, first, summary):
    job = farm.wait(cells(farm)).id
    page = visit(f"jobs/{job}?order=key")
    expect(page.locator(".tile")).to_have_count(6)
    answer = search_slowly(page, "study 3")
    (tile := page.locator(".tile").nth(1)).hover()
    tile.get_by_title("Pick (P)").click()
    for key in (first, "x"):
        page.keyboard.press(key)
    expect(page.locator(".toast")).to_contain_text("Picked")
    answer()
    expect(page.locator(".summary")).to_have_text(summary)
    expect(page.locator(".toast")).to_contain_text("Nothing was marked")
    assert marks(farm, job) == {1: "picked"}


def test_select_all_in_a_grid_that_is_filling_leaves_out_what_comes_later(farm, visit):
    job = cells(farm, gate := farm.folder / "later")
    try:
        page = visit(f"jobs/{job}/compare")
        expect(page.locator(".summary")).to_have_text("3 images")
        button(page, "Select all").click()
        expect(page.locator(".summary")).to_have_text("All 3 selected")
    finally:
        gate.touch()
    expect(page.locator(".comparison .tile[data-number]")).to_have_count(6)
    expect(page.locator(".summary")).to_have_text("3 selected")
    expect(page.locator('.tile[aria-selected="true"]')).to_have_count(3)
    page.keyboard.press("x")
    expect(page.locator(".toast")).to_contain_text("Rejected 3 images")
    assert marks(farm, job) == dict.fromkeys(range(3), "rejected")
