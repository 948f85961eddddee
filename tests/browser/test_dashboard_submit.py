"""The dashboard's form and the API's page, in Chromium."""

import io
import json
import re

import PIL.Image
from playwright.sync_api import expect

from browsers import READ, button
from comfyui_graphs import plain

DROP = """([name, text]) => {
  const dataTransfer = new DataTransfer();
  dataTransfer.items.add(new File([text], name));
  document.querySelector("h1").dispatchEvent(new DragEvent("drop", {dataTransfer, bubbles: true, cancelable: true}));
}"""


def photo(name):
    PIL.Image.new("RGB", (32, 32), "teal").save(file := io.BytesIO(), "png")
    return {"name": name, "mimeType": "image/png", "buffer": file.getvalue()}


def outlook(page):
    return page.get_by_role("region", name="What it will make")


def started(page, farm):
    button(page, "Start").click()
    expect(page).to_have_url(re.compile(r"#/jobs/."))
    job = farm.wait(re.search(r"#/jobs/([^/?]+)", page.url)[1])
    assert job.status == "completed"
    return [asset["metadata"] for asset in farm.api.manifest(job.id)]


def test_pasted_prompts_are_counted_checked_and_started(visit, farm):
    page = visit("jobs")
    page.get_by_role("link", name="New job").first.click()
    expect(button(page, "Start")).to_be_disabled()
    page.get_by_role("textbox", name="Prompts").fill("a <b>heron</b>\n\na {red|blue} owl\n")
    for label, text in {
        "Model": "procedural",
        "Size": "big",
        "Images per prompt": "2",
        "First seed": str(2**64 - 2),
    }.items():
        page.get_by_label(label, exact=True).fill(text)
    expect(outlook(page).locator(".notice.bad")).to_contain_text("Size:")
    expect(button(page, "Start")).to_be_disabled()
    page.get_by_label("Size").fill("16x16")
    expect(outlook(page).get_by_role("status")).to_have_text("4 images")
    expect(outlook(page).locator(".notice.warn")).to_contain_text("{red|blue}")
    expect(outlook(page).get_by_role("listitem").first).to_contain_text("a <b>heron</b>")
    assert [(image["prompt"], image["seed"]) for image in started(page, farm)] == [
        (prompt, seed) for prompt in ("a <b>heron</b>", "a {red|blue} owl") for seed in (2**64 - 2, 2**64 - 1)
    ]


def test_a_dropped_table_is_explained_and_drawn_from_the_photos_that_come_with_it(visit, farm):
    page = visit("new")
    page.get_by_label("Model", exact=True).fill("procedural")
    page.evaluate(DROP, ["shop.csv", "prompt,photo,price\na mug,mug.png,4\n"])
    page.locator(".dropzone input").set_input_files([photo("mug.png")])
    expect(outlook(page)).to_contain_text("give Settings from columns image=photo")
    button(page, "Settings from columns").first.click()
    page.keyboard.type("image=photo")
    expect(outlook(page)).to_contain_text('Settings by row from "photo". Not used: "price".')
    (image,) = started(page, farm)
    assert (image["prompt"], image["width"]) == ("a mug", 32)


def test_a_comfyui_workflow_is_uploaded_as_the_model_and_outlasts_a_reload(visit):
    page = visit("new")
    page.get_by_role("textbox", name="Prompts").fill("a heron")
    with page.expect_file_chooser() as chooser:
        button(page, "Use a ComfyUI workflow…").click()
    chooser.value.set_files({"name": "flow.json", "mimeType": "text/plain", "buffer": json.dumps(plain()).encode()})
    expect(outlook(page)).to_contain_text("model comfyui:flow.json")
    page.reload()
    expect(outlook(page).get_by_role("status")).to_have_text("1 image")


def test_the_read_token_gets_no_form(visit):
    page = visit("new", READ)
    expect(page.get_by_text("This token may only read")).to_be_visible()
    expect(page.get_by_role("link", name="New job")).to_have_count(0)
    expect(button(page, "Start")).to_have_count(0)


def test_the_page_of_the_api_works_under_the_dashboards_policy_with_no_other_host(visit, farm):
    page = visit("jobs")
    policy = page.request.get(farm.url).headers["content-security-policy"]
    assert page.goto(f"{farm.url}/docs").headers["content-security-policy"] == policy
    page.get_by_text("/api/jobs", exact=True).first.click()
    page.get_by_role("tab", name="Schema").first.click()
    route = page.locator("#operations-jobs-generate")
    route.get_by_text("/api/generate", exact=True).click()
    route.get_by_role("button", name="Try it out").click()
    route.get_by_role("button", name="Execute").click()
    expect(route.locator(".live-responses-table")).to_contain_text("1 image: 1 prompt")
