"""Finding, comparing, marking, redoing and downloading images in a browser."""

import json
import re
import zipfile

import httpx
import pytest
from playwright.sync_api import expect

import dashboard_nodes
import flowq
from browsers import FULL, READ, button
from commands import Terminal
from servers import wait_for

PROMPTS = ["an owl", "a <b>fox</b> & 100% more?", "雪の中の鶴"]


def name(number):
    return f"images/image-{number:06}.png"


def sweep(farm, job):
    """Twelve images: for each prompt, two values of guidance with two seeds."""
    prompts = [part for prompt in PROMPTS for part in ("--prompt", prompt)]
    options = ["--model", "procedural", "--size", 16, "--seeds", 2, "--sweep", "guidance=4,7.5", "--job-id", job]
    Terminal(farm.folder, farm).flowq("generate", *prompts, *options)
    return job


@pytest.fixture(scope="module")
def unmarked(browser, dashboard_farm):
    return sweep(dashboard_farm, "unmarked")


def tile(page, number):
    return page.locator(".tile:visible", has_text=name(number))


def expect_names(page, *numbers):
    expect(page.locator(".tile:visible .name")).to_have_text([name(number) for number in numbers])


def expect_marks(farm, job, **wanted):
    """In the store, by each image's place in the manifest."""

    def stored():
        marks = {}
        for place, asset in enumerate(farm.api.manifest(job)):
            marks.setdefault(asset.get("mark"), []).append(place)
        return {mark: places for mark, places in marks.items() if mark}

    wait_for(lambda: stored() == wanted, 30, lambda: str(stored()))


def press(page, *keys):
    for key in keys:
        page.keyboard.press(key)


def downloaded(page):
    with page.expect_download() as download:
        page.locator(".toolbar").get_by_role("link", name="Download").click()
    with zipfile.ZipFile(download.value.path()) as archive:
        files = [json.loads(line)["file"] for line in archive.read("manifest.jsonl").splitlines()]
        assert sorted(path for path in archive.namelist() if path.startswith("images/")) == files
    return files


def test_a_search_a_filter_an_order_and_an_open_image_are_all_in_the_address(visit, unmarked):
    page = visit(f"jobs/{unmarked}")
    expect(tile(page, 7).locator(".caption > :first-child")).to_have_text(PROMPTS[1])
    expect(tile(page, 7).locator(".varies > *")).to_have_text(["guidance 7.5", "seed 1"])
    press(page, "/")
    page.keyboard.type("</B> & 100%")
    page.get_by_label("Order").select_option(label="By row")
    expect_names(page, 4, 5, 6, 7)
    button(page, "Filter").click()
    page.get_by_label("Field", exact=True).select_option("guidance")
    page.get_by_role("checkbox", name="7.5").check()
    button(page, "Apply").click()
    expect_names(page, 6, 7)
    expect(page.locator(".summary")).to_have_text("2 of 12 images")
    tile(page, 7).click()
    expect(page.locator(".detail h2")).to_have_text(name(7))

    page.reload()
    expect(page.locator(".detail h2")).to_have_text(name(7))
    expect(page.locator(".detail").get_by_label("Download")).to_have_attribute("download", "image-000007.png")
    expect(page.locator(".whereabouts")).to_have_text("2 of 2")
    press(page, "ArrowLeft")
    expect(page.locator(".detail h2")).to_have_text(name(6))
    for numbers in ((6, 7), (4, 5, 6, 7)):
        page.go_back()
        expect(page.locator(".detail")).to_be_hidden()
        expect_names(page, *numbers)
    expect(page.get_by_label("Search prompts")).to_have_value("</B> & 100%")
    assert page.locator("main b").count() == 0


def test_a_filter_that_is_wrong_or_finds_nothing_says_so_and_can_be_removed(farm, visit, unmarked):
    page = visit(f"jobs/{unmarked}?where=guidnce%3D4")
    expect(page.locator(".review .notice")).to_contain_text("guidance")
    button(page, "Remove: guidnce is 4").click()
    expect(page.locator(".summary")).to_have_text("12 images")
    expect(page.locator(".review .notice")).to_have_count(0)
    page.get_by_label("Search prompts").fill("a zebra")
    button(page, "Show all images").click()
    expect(page.locator(".tile")).to_have_count(12)
    page.goto(f"{farm.url}/#/jobs/{unmarked}?image=images/nothing.png")
    expect(page.locator(".toast")).to_contain_text("images/nothing.png")
    page.goto(f"{farm.url}/#/jobs/{unmarked}/images/3")  # As the first release linked to an image.
    expect(page.locator(".detail h2")).to_have_text(name(farm.api.assets(unmarked)[2]["key"][0]))


def test_the_read_only_token_sees_and_downloads_everything_and_has_nothing_that_marks(farm, visit):
    job = sweep(farm, "read-only")
    farm.api.review.mark(job, "rejected", images=[name(1)])
    page, changes = visit(f"jobs/{job}?sort=row", READ), []
    page.on("request", lambda sent: sent.method == "GET" or changes.append(sent.url))
    expect(tile(page, 1)).to_have_accessible_name(re.compile("^rejected, an owl"))
    assert downloaded(page) == [name(number) for number in range(12) if number != 1]
    tile(page, 0).focus()
    press(page, "Space", "Shift+ArrowRight", "x")
    expect(page.locator(".toast")).to_have_text("This token may only read.")
    assert downloaded(page) == [name(0), name(1)]
    expect(page.locator(".toolbar .actions > :visible")).to_have_text(["Download", ""])
    tile(page, 1).hover()
    expect(page.locator(".marking:visible")).to_have_count(0)
    tile(page, 1).press("Enter")
    expect(page.locator(".detail .marks > :visible")).to_have_text(["rejected"])
    assert changes == []


def test_images_are_marked_singly_in_a_selection_and_by_a_filter_and_each_step_is_undone(farm, visit):
    job = sweep(farm, "marked")
    page = visit(f"jobs/{job}?sort=row&mark=none")
    tile(page, 0).focus()
    press(page, "x", "p", "x")  # Quicker than the server answers, and each leaves the view.
    expect_marks(farm, job, rejected=[0, 2], picked=[1])
    expect_names(page, *range(3, 12))
    expect(tile(page, 3)).to_be_focused()
    press(page, "z")
    expect(tile(page, 2)).to_be_focused()

    press(page, "Enter")
    expect(page.locator(".detail h2")).to_have_text(name(2))
    press(page, "p")
    expect(page.locator(".detail h2")).to_have_text(name(3))
    press(page, "Escape")
    expect(tile(page, 3)).to_be_focused()
    press(page, "ArrowRight", "ArrowLeft", "Shift+ArrowRight", "Shift+ArrowRight")
    expect(page.locator(".summary")).to_have_text("3 selected")
    press(page, "x")
    expect_marks(farm, job, rejected=[0, 3, 4, 5], picked=[1, 2])

    page.goto(f"{farm.url}/#/jobs/{job}?sort=row&where=seed%3D1")
    expect_names(page, 1, 3, 5, 7, 9, 11)
    press(page, "Control+a", "p")
    expect_marks(farm, job, rejected=[0, 4], picked=[1, 2, 3, 5, 7, 9, 11])
    page.reload()
    button(page, "Undo").click()
    expect_marks(farm, job, rejected=[0, 3, 4, 5], picked=[1, 2])
    expect(tile(page, 3)).to_have_attribute("data-mark", "rejected")

    farm.api.review.mark(job, "picked", images=[name(9)])
    expect(tile(page, 9)).to_have_attribute("data-mark", "picked")
    page.route("**/marks", lambda route: route.abort() if route.request.method == "POST" else route.continue_())
    tile(page, 9).press("x")
    expect(page.locator(".toast")).to_contain_text("Nothing was marked.")
    expect(tile(page, 9)).to_have_attribute("data-mark", "picked")
    press(page, "?")
    expect(page.get_by_role("dialog", name="Keyboard shortcuts")).to_contain_text("Reject, and go to the next")


def test_a_sweep_is_compared_and_what_is_rejected_in_the_grid_is_redone_and_downloaded(farm, visit):
    job = sweep(farm, "redone")
    before = [asset["metadata"]["seed"] for asset in farm.api.manifest(job)]
    page = visit(f"jobs/{job}/compare?rows=row&columns=guidance&columns=seed")
    expect(page.get_by_role("rowheader")).to_contain_text(PROMPTS)
    expect(page.get_by_role("columnheader").last).to_have_text("guidance 7.5seed 1")
    expect_names(page, *range(12))
    button(page, "Swap").click()
    expect_names(page, 0, 4, 8, 1, 5, 9, 2, 6, 10, 3, 7, 11)
    tile(page, 0).press("ArrowDown")
    press(page, "x", "Enter", "ArrowDown")
    expect(page.locator(".detail h2")).to_have_text(name(6))
    expect(page.locator(".whereabouts")).to_have_text("guidance 7.5 · seed 0 · row 2")
    button(page, "Reject").click()
    expect_marks(farm, job, rejected=[1, 6])
    press(page, "Escape")

    button(page, "Remove: seed").click()
    expect(page.locator(".more:visible")).to_have_text(["+1"] * 6)
    button(page, "Redo 2").click()
    button(page, "Redo").click()
    expect(page.locator(".heading")).to_contain_text(re.compile("completed.*run 2"))
    after = [asset["metadata"]["seed"] for asset in farm.api.manifest(job)]
    assert [place for place in range(12) if before[place] != after[place]] == [1, 6]
    expect(tile(page, 6)).to_have_attribute("data-mark", "none")
    page.get_by_role("rowheader").get_by_role("link", name="guidance 7.5").click()
    expect(page.locator(".summary")).to_have_text("6 of 12 images")
    expect(tile(page, 6)).to_contain_text(f"seed {after[6]}")
    assert downloaded(page) == [name(number) for number in (2, 3, 6, 7, 10, 11)]


def test_the_grid_of_two_models_fills_live_and_a_score_orders_the_gallery(farm, visit):
    w = flowq.Workflow()
    w.add(dashboard_nodes.cell, id="image", number=w.each(range(6)), gate=str(gate := farm.folder / "cells"))
    page = visit(f"jobs/{farm.submit(w)}/compare")
    try:
        expect(page.get_by_role("columnheader")).to_have_text(["row", "a/final", "b/final"])
        expect(page.get_by_role("gridcell", name="No image")).to_have_count(1)
    finally:
        gate.touch()
    expect_names(page, *range(6))
    page.get_by_role("link", name="Images").click()
    page.get_by_label("Order").select_option(label="Highest score first")
    expect_names(page, 1, 2, 3, 4, 5, 0)
    expect(tile(page, 1)).to_contain_text("score 0.714")


def test_failures_are_grouped_with_their_input_images_and_one_group_is_retried(farm, visit):
    (broken := farm.folder / "broken").touch()
    w = flowq.Workflow()
    w.add(dashboard_nodes.retouch, image=w.add(dashboard_nodes.photo, number=w.each(range(4))), broken=str(broken))
    job = farm.run(w, retries=0).id
    page = visit(f"jobs/{job}/failures")
    expect(page.locator(".cause")).to_contain_text(["pixels wide", "<b>no face</b> was found"])
    group = page.locator(".failures").first
    expect(group).to_contain_text("2 items")
    expect(group.locator("header img")).to_have_count(2)
    expect(group.locator("header img").first).to_have_js_property("naturalWidth", 17)
    broken.unlink()
    button(group, "Retry these").click()
    expect(page.locator(".cause")).to_have_text([re.compile("no face")])
    expect(page.get_by_role("link", name="Images")).to_have_text("Images3")
    assert farm.wait(job).failures == 1


def test_a_video_plays_and_can_be_sought_and_another_file_says_what_it_is(farm, visit):
    w = flowq.Workflow()
    w.add(dashboard_nodes.video)
    w.add(dashboard_nodes.mesh)
    page = visit(f"jobs/{farm.run(w).id}")
    expect(page.locator(".tile", has_text="a teapot").locator(".picture")).to_have_text("GLB3 kB")
    expect(page.locator(".tile video.loaded")).to_have_js_property("videoWidth", 32)
    page.locator(".tile", has_text="a still pond").click()
    expect(video := page.locator(".stage video")).to_have_js_property("paused", False)
    assert video.evaluate("video => video.seekable.end(0)") == 3

    content = dashboard_nodes.VIDEO.read_bytes()
    parts = {"4-9": content[4:10], "590-": content[590:], "-5": content[-5:], "590-9999": content[590:]}
    with httpx.Client(headers={"Authorization": f"Bearer {FULL}"}, base_url=farm.url) as client:
        path = video.get_attribute("src")
        for asked in (*parts, "9999-", "9-4", "-0", "-", "0-1,4-5"):
            answer = client.get(path, headers={"Range": f"bytes={asked}"})
            assert (answer.status_code, answer.content) == ((206, parts[asked]) if asked in parts else (200, content))
    assert answer.headers["content-type"] == "video/webm"
