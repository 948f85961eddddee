"""Priority, draining, unloading, the timeline and the costs, in Chromium."""

import re
import time

from playwright.sync_api import expect

import flowq
from browsers import READ, button
from flowq.protocol.values import pack
from flowq.store import timeline
from flowq.store.rows import TICKS, TimelineRow

PHONE = {"viewport": {"width": 360, "height": 740}}


def drawing(name, *prompts, tags=()):
    flow = flowq.Workflow(name)
    size = {"width": 16, "height": 16}
    image = flow.add("nodetool.image.TextToImage", model="procedural", prompt=flow.each(list(prompts)), **size)
    image.configure(tags=list(tags))
    return flow


def fits(page):
    return page.evaluate("document.documentElement.scrollWidth <= innerWidth")


def test_a_host_is_drained_and_unloaded_and_a_waiting_job_gets_a_priority(farm, visit):
    farm.run(drawing("first", "a kiln"), cache=False)
    page = visit("slots")
    button(page, "Unload idle models").click()
    expect(page.locator(".toast")).to_contain_text("Freed the models of 1 slot.")
    expect(page.locator(".slot .chips").last).to_be_empty()
    try:
        button(page, "Drain host one").click()
        expect(page.locator(".host")).to_contain_text("drained, and safe to switch off")
        job = farm.submit(drawing("second", "a quay"), cache=False)

        page.goto(f"{farm.url}/#/jobs/{job}")
        expect(page.locator(".notice")).to_contain_text("flowq drain one --undo")
        button(page, "Priority 0").click()
        page.get_by_role("spinbutton").fill(str(10**12))
        page.keyboard.press("Enter")
        expect(page.locator("dialog[open] [role=alert]")).to_contain_text("less than or equal")
        page.get_by_role("spinbutton").fill("-2")
        page.keyboard.press("Enter")
        expect(button(page, "Priority -2")).to_be_visible()

        reader = visit("slots", READ)
        expect(reader.locator(".slot .status")).to_have_text("drained")
        expect(reader.locator("main").get_by_role("button")).to_have_count(0)

        page.goto(f"{farm.url}/#/slots")
        button(page, "Undo drain one").click()
        assert farm.wait(job).options.priority == -2
    finally:
        farm.api.operator.drain("one", undo=True)


def test_the_timeline_shows_a_host_that_vanished_in_the_night_and_the_costs_a_job_and_its_model(farm, visit):
    began, hour = time.time() - 9 * 3600, 3600 * TICKS
    spans = [[0, hour // 4, 0, 0, hour // 4, 0, 0], [hour // 4, hour, 0, 3 * hour // 4, 0, 0, 0]]
    with farm.api.database.write() as connection:
        timeline.write(connection, [TimelineRow(began, "spot-3fa2-0", began + 3600, 2.0, pack([["night"], spans]))])
    page = visit("timeline", **PHONE)

    track = page.locator(".track", has_text="spot-3fa2-0")
    expect(track).to_contain_text(re.compile("gone.*75% busy"))
    expect(page.locator(".stat", has_text="Total cost")).to_contain_text("2.00")
    track.get_by_role("img").press("End")
    # By where the columns fall, the last span may begin with a few seconds of the load.
    expect(page.locator(".reading")).to_contain_text(re.compile("night · working (99|100)%"))
    assert fits(page)
    button(page, "6 h").click()
    expect(track).to_have_count(0)

    job = farm.run(drawing("<b>costly</b>", "a weir", "a lock"), cache=False)
    page.goto(f"{farm.url}/#/costs")
    row = page.get_by_role("table", name="By job").locator("tr", has_text=job.id)
    expect(row).to_contain_text("<b>costly</b>")
    expect(row.locator("td")).to_have_text([re.compile("s$"), "2", "–", "–"])
    expect(page.get_by_role("table", name="By model")).to_contain_text("procedural")
    expect(page.locator(".notice").first).to_contain_text("--price-per-hour")
    assert fits(page)


def test_a_button_whose_request_is_under_way_ignores_the_keyboard(visit):
    page, held = visit("slots"), []
    page.route("**/api/unload", lambda route: held.append(route))
    button(page, "Unload idle models").focus()
    page.evaluate("""() => {
        const send = window.fetch;
        window.unloads = 0;
        window.fetch = (address, options) => ((window.unloads += address.endsWith("/unload")), send(address, options));
    }""")
    page.keyboard.press("Enter")
    expect(button(page, "Unload idle models")).to_have_attribute("aria-disabled", "true")
    page.keyboard.press("Enter")
    page.keyboard.press("Space")
    assert page.evaluate("unloads") == 1
