import re

from playwright.sync_api import expect
from sqlalchemy import update

import flowq
import lineage_nodes
from browsers import READ, button
from commands import Terminal
from flowq.protocol.values import pack
from flowq.store import tables
from flowq.store.rows import encode_trail
from flowq.store.statements import insert

MARKUP = '<img src=x onerror="document.title=1"> 12345678901234567890'


def test_an_open_page_follows_an_update_to_another_graph_and_other_images(farm, visit):
    terminal, command = Terminal(farm.folder, farm), ["generate", "--model", "procedural", "--size", 16]
    command += ["--job-id", "updated", "--update"]
    terminal.flowq(*command, "--prompt", "an owl", "--prompt", "a fox")
    page = visit("jobs/updated")
    page.get_by_text("Graph", exact=True).click()
    expect(page.locator("[data-node=image]")).to_be_visible()
    expect(page.locator(".tile")).to_have_count(2)
    terminal.flowq(*command, "--prompt", "a fox", "--seeds", 3)
    expect(page.locator("[data-node=pairs]")).to_be_visible()
    expect(page.locator(".tile")).to_have_count(3)
    expect(page.locator(".tile")).to_contain_text(["a fox"] * 3)


def test_the_sidebar_shows_the_ids_of_jobs_that_share_a_name(farm, visit):
    def run(name):
        w = flowq.Workflow(name)
        w.add(lineage_nodes.film)
        return farm.run(w).id

    _, first, second = run("unique"), run("twin"), run("twin")
    expect(visit("jobs").locator("a.mini .name")).to_contain_text([second, first, "unique"])


def test_the_gallery_fills_live_with_previews_exact_seeds_and_prompts_as_text(farm, visit, request):
    w = flowq.Workflow(MARKUP)
    w.add(lineage_nodes.slow, id="paint", prompt=w.each([MARKUP, "an owl", "a fox"]), gate=str(farm.folder / "gate"))
    # If this test fails, the others need the slot back.
    request.addfinalizer(lambda: [(farm.folder / f"gate{key}").touch() for key in range(3)])
    page = visit(f"jobs/{farm.submit(w)}")

    expect(page.locator("h1")).to_have_text(MARKUP)
    expect(page.locator(".preview")).to_contain_text("step 3 of 20")
    expect(page.locator(".preview img")).to_have_js_property("naturalWidth", 32)
    expect(page.locator("[data-node=paint]")).to_contain_text("0 / 3")

    (farm.folder / "gate0").touch()
    expect(page.locator(".tile")).to_contain_text(MARKUP)
    expect(page.locator(".tile img")).to_have_js_property("naturalWidth", 32)
    expect(page.locator(".preview")).to_have_text(re.compile(r"paint \[1\]"))

    (farm.folder / "gate1").touch()  # The estimate needs two results.
    expect(page.locator(".stat", has_text="Time left")).to_contain_text(re.compile(r"\d s"))

    (farm.folder / "gate2").touch()
    expect(page.locator(".heading .status")).to_have_text("completed")
    expect(page.locator("[data-node=paint]")).to_have_attribute("data-status", "completed")
    expect(page.locator(".tile")).to_contain_text(["a fox", "an owl", f"{MARKUP}seed …551615"])
    expect(page.locator(".tile").last).to_have_attribute("title", re.compile(f"seed {2**64 - 1}"))
    expect(page.locator(".previews")).to_be_hidden()

    page.locator(".tile").nth(1).focus()
    page.keyboard.press("Enter")
    expect(page.locator(".prompt")).to_have_text("an owl")
    expect(page.locator(".detail")).to_contain_text(str(2**64 - 2))
    expect(page.locator(".chain summary")).to_contain_text([re.compile(r"paint \[1\].*on one"), "ForEach"])
    page.keyboard.press("ArrowRight")
    expect(page.locator(".prompt")).to_have_text(MARKUP)
    page.keyboard.press("Escape")
    expect(page.locator('.tile[data-number="1"]')).to_be_focused()
    assert page.locator("img[src=x]").count() == 0


def test_a_video_that_cannot_be_played_has_a_labelled_tile_and_can_be_downloaded(farm, visit):
    w = flowq.Workflow()
    w.add(lineage_nodes.film)
    page = visit(f"jobs/{farm.run(w).id}")
    expect(page.locator(".tile .placeholder")).to_contain_text("MP4")
    page.locator(".tile").click()
    expect(page.locator(".detail")).to_contain_text("formatMP4 · 1 kB")
    expect(page.locator(".stage")).to_contain_text("This browser cannot play it.")
    expect(page.locator(".detail").get_by_label("Download")).to_have_attribute("download", re.compile(r"\.mp4$"))
    expect(page.locator(".chain li")).to_have_count(1)


def test_failures_show_their_errors_and_only_the_full_token_can_retry_them(farm, visit):
    (refusal := farm.folder / "refuse").touch()
    w = flowq.Workflow()
    items = w.add(lineage_nodes.mark, id="picky", value=w.each(range(3)), refuse=str(refusal))
    w.add(lineage_nodes.draw, value=w.collect(items))
    job = farm.run(w, on_error="skip").id

    page = visit(f"jobs/{job}/failures", READ)
    expect(page.locator(".failure .error")).to_have_text("ValueError: <b>one</b> will not do")
    expect(page.locator("[data-node=picky]")).to_contain_text("1 failed")
    for name in ("Retry failed items", "Retry these", "Resume", "Pause", "Cancel"):
        expect(button(page, name)).to_be_hidden()

    page = visit(f"jobs/{job}/failures")
    page.locator(".failure summary").click()
    expect(page.locator(".failure pre")).to_contain_text("lineage_nodes.py")
    refusal.unlink()
    button(page, "Retry failed items").click()
    expect(page.locator(".heading .status")).to_have_text("completed")
    expect(page.get_by_text("No item has failed in this run.")).to_be_visible()
    page.get_by_role("link", name="Images").click()
    expect(page.locator(".tile")).to_have_attribute("data-number", "2")  # The first was made without the item.


def test_work_says_why_it_waits_and_can_be_paused_resumed_and_cancelled_on_a_phone(farm, visit):
    w = flowq.Workflow("a long name " * 12)
    w.add(lineage_nodes.mark, value=w.each(range(7))).configure(tags=["h100"])
    job = farm.submit(w)
    page = visit("slots", viewport={"width": 360, "height": 740}, color_scheme="dark")

    def fits():
        return page.evaluate("() => document.documentElement.scrollWidth <= innerWidth")

    expect(page.locator(".slot .chips").first.locator(".chip")).to_have_text(["a100", "gpu"])
    expect(page.locator("tbody td")).to_have_text(["h100", "none", "7", "7 s"])
    assert fits()
    page.get_by_role("link", name="Jobs").click()
    expect(row := page.locator(".job", has_text=job)).to_contain_text("0 of 7")
    assert fits()
    row.click()
    expect(page.locator(".notice")).to_contain_text("Waiting for a slot tagged h100")
    assert fits()
    for name, status in (("Pause", "paused"), ("Resume", "running"), ("Cancel", "cancelled")):
        button(page, name).click()
        expect(page.locator(".heading .status")).to_have_text(status)
        assert farm.api.job(job).status == status

    page.goto(f"{farm.url}/#/jobs/nothing")
    expect(page.locator(".notice")).to_contain_text('There is no job "nothing"')
    page.context.set_offline(True)
    expect(page.locator("#trouble")).to_contain_text("The server does not answer.")
    page.context.set_offline(False)
    expect(page.locator("#trouble")).to_be_empty()


def add_images(farm, job, first, last):
    """Ten for each row."""
    serial, [model] = farm.api.serial(job), farm.api.assets(job, limit=1)
    settings = ({"prompt": f"image {n}", "row": (n + 9) // 10, "steps": n % 10} for n in range(first, last + 1))
    records = ({**model, "number": n, "key": [n], "metadata": each} for n, each in enumerate(settings, first))
    rows = [(serial, r["number"], "draw", "", encode_trail((r["number"],)), 1, False, pack(r)) for r in records]
    with farm.api.database.write() as connection:
        insert(connection, tables.assets, rows)
        connection.execute(update(tables.jobs).where(tables.jobs.c.serial == serial), {"assets": last})


def test_a_long_stretch_of_retired_images_is_not_downloaded(farm, visit):
    w = flowq.Workflow()
    w.add(lineage_nodes.draw, id="draw")
    job = farm.run(w).id
    add_images(farm, job, 2, 10_000)
    serial, assets = farm.api.serial(job), tables.assets.c
    with farm.api.database.write() as connection:
        retired = (assets.job == serial) & assets.number.not_in([3, 4, 5000, 8000])
        connection.execute(update(tables.assets).where(retired), {"retired": True})
        connection.execute(update(tables.jobs).where(tables.jobs.c.serial == serial), {"run": 2})
    page, pages = visit("jobs"), []
    page.on("request", lambda sent: "offset=" in sent.url and pages.append(sent.url))
    page.goto(f"{farm.url}/#/jobs/{job}")
    expect(page.locator(".tile .caption > :first-child")).to_have_text([f"image {n}" for n in (8000, 5000, 4, 3)])
    assert len(pages) == 1


def test_a_hundred_thousand_images_cost_only_those_in_view(farm, visit):
    w = flowq.Workflow()
    w.add(lineage_nodes.draw, id="draw")
    job = farm.run(w).id
    add_images(farm, job, 2, 100_000)
    page = visit(f"jobs/{job}")
    expect(page.locator(".tile").first).to_contain_text("image 100000")
    pages = []
    page.on("request", lambda sent: "/api/assets" in sent.url and pages.append(sent.url))

    page.evaluate("() => scrollTo(0, document.documentElement.scrollHeight / 2)")
    expect(page.locator(".tile").first).to_contain_text(re.compile(r"image (49|50)\d{3}(?!\d{2})"))
    in_view = page.locator(".tile").first.get_attribute("data-number")

    add_images(farm, job, 100_001, 100_007)
    expect(button(page, "7 new")).to_be_visible()
    assert page.locator(".tile").first.get_attribute("data-number") == in_view
    assert page.locator(".tile").count() < 60
    assert len(pages) <= 4
    button(page, "7 new").click()
    expect(page.locator(".tile").first).to_contain_text("image 100007")

    # In large tiles the gallery is taller than a browser allows an element to be.
    for size in ("Small", "Large"):
        button(page, size).click()
        page.locator(".tile").first.focus()
        for key, number in (("End", 1), ("ArrowLeft", 2), ("Home", 100_007)):
            page.keyboard.press(key)
            expect(tile := page.locator(f'.tile[data-number="{number}"]')).to_be_focused()
            expect(tile).to_be_in_viewport(ratio=0.9)

    page.get_by_label("Order").select_option(label="By row")
    expect(page.locator(".tile").first).to_contain_text("image 2")
    page.get_by_label("Go to row").fill("7000")
    page.keyboard.press("Enter")
    expect(page.locator('.tile[data-number="69991"]')).to_be_focused()
    expect(page).to_have_url(re.compile("at=images"))
    page.reload()
    expect(page.locator('.tile[data-number="69991"]')).to_be_in_viewport(ratio=0.9)
    page.go_back()
    expect(page.locator('.tile[data-number="2"]')).to_be_visible()

    page.get_by_role("link", name="Compare").click()
    expect(page.get_by_role("grid")).to_have_attribute("aria-rowcount", "10002")
    for row, number in ((7000, 70_000), (9000, 90_000)):
        page.get_by_label("Go to row").fill(str(row))
        page.keyboard.press("Enter")
        expect(tile := page.locator(f'.comparison .tile[data-number="{number}"]')).to_be_focused()
        expect(tile).to_be_in_viewport(ratio=0.9)
        assert page.locator(".comparison .tile").count() < 60
        page.keyboard.press("s")
        expect(page.get_by_role("grid")).to_have_attribute("aria-colcount" if row == 7000 else "aria-rowcount", "10002")
