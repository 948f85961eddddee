"""`POST /api/generate` and the clients' `generate`, beside the command."""

import asyncio
import io
import json
import threading

import PIL.Image
import pytest
import typer.main

import flowq
from comfyui_graphs import plain
from flowq.cli.app import app
from flowq.server import limits
from flowq.sweeps.request import GenerateOptions
from served_farm import TOKEN
from servers import wait_for

SMALL = {"model": "procedural", "size": "16x16"}


def png(colour="red"):
    PIL.Image.new("RGB", (16, 16), colour).save(file := io.BytesIO(), "png")
    return file.getvalue()


def upload(http, name, content):
    return http.post("/api/blobs", params={"name": name}, content=content).json()


def generate(http, status=200, **body):
    answer = http.post("/api/generate", json=body)
    assert answer.status_code == status, answer.text
    return answer.json()


def test_every_flag_is_an_option_or_says_where_the_job_runs_and_its_results_go():
    flags = {param.name for param in typer.main.get_command(app).commands["generate"].params}
    own = {"table", "dry_run", "job_id", "update", "save_workflow", "out", "layout", "as_json", "detach"}
    of_slots = {"workers", "tags", "nodes", "comfyui", "llm", "llm_model", "llm_requests"}
    assert flags - own - of_slots == GenerateOptions.model_fields.keys()


def test_the_command_the_route_and_both_clients_build_one_workflow(served):
    (table := served.folder / "birds.csv").write_text("bird,steps\nheron,3\nowl,4\n")
    options = SMALL | {"template": "a {bird}", "sweep": ["guidance=2,3"], "seed": 2**64 - 9, "seeds": 2, "sheet": True}
    flags = [f"--{name}={value}" for name, value in (options | {"sweep": "guidance=2,3"}).items() if name != "sheet"]
    served.flowq("generate", table, *flags, "--sheet", "--job-id=birds", "--detach", env=served.remote)
    sent = upload(served.http, "birds.csv", table.read_bytes())

    async def by_async_client():
        async with flowq.AsyncClient(served.url, TOKEN) as client:
            return await client.dry_run(table, **options), await (await client.generate(table, **options)).state()

    dry_run, of_async = asyncio.run(by_async_client())
    job = served.client.generate(table, **options)
    ids = {job.state().workflow_id, of_async.workflow_id, generate(served.http, table=sent, **options)["workflow_id"]}
    assert ids == {served.api.job("birds").workflow_id}
    assert dry_run.count == len(job.result().outputs["image"]) == 8
    over_http = flowq.DryRun(**generate(served.http, table=sent, dry_run=True, **options))
    assert (over_http.count, over_http.rows, over_http.items) == (8, 2, dry_run.items)
    assert over_http.summary[0].startswith("8 images: 2 prompts x 2 guidance values x 2 seeds from birds.csv")


def test_an_uploaded_table_brings_its_images_and_the_same_request_is_the_same_job(served):
    files = {f"photos/{colour}.png": upload(served.http, "x", png(colour)) for colour in ("red", "blue", "green")}
    table = upload(served.http, "shop.csv", b"prompt,photo\na mug,photos/red.png\na cap,photos/blue.png\n")
    body = {"table": table, "files": files, "map": "image=photo", "model": "procedural", "job_id": "shop"}
    job = generate(served.http, **body)
    assert (
        len(job["warnings"]) == 1 and 'Nothing uses 1 uploaded file, such as "photos/green.png"' in job["warnings"][0]
    )
    assert served.wait("shop").status == "completed"
    assert generate(served.http, **body)["run"] == 1
    assert "--steps" in generate(served.http, 422, **body, steps="many")["error"]
    served.client.job("shop").download(served.folder / "shop")
    assert [line["files"]["image"][0] for line in served.lines("shop/manifest.jsonl")] == [
        "photos/red.png",
        "photos/blue.png",
    ]
    files["photos/blue.png"] = files["photos/green.png"]
    counts = generate(served.http, **body, update=True, dry_run=True)["update"]
    assert (counts["kept"], counts["drawn"], counts["removed"]) == (1, 1, 1)
    assert generate(served.http, **body, update=True)["run"] == 2


def test_uploads_can_be_a_folder_of_photos_wildcards_and_a_comfyui_workflow(api, in_process):
    contents = {"in/a.png": png(), "in/a.txt": b"a __bird__", "lists/bird.txt": b"heron\nowl"}
    files = {name: upload(api, "x", content) for name, content in contents.items()}
    choices = {"syntax": "a1111", "wildcards": "lists", "expand": "all", "dry_run": True}
    answer = generate(api, table="in", files=files, model="procedural", **choices)
    assert [(item["prompt"], item["image"]) for item in answer["items"]] == [
        (prompt, ["in/a.png"]) for prompt in ("a heron", "a owl")
    ]
    assert not any("uploaded" in warning for warning in answer["warnings"])
    body = {"files": {"flow.json": upload(api, "x", json.dumps(plain()))}, "model": "comfyui:flow.json"}
    first, again = (generate(api, prompts=["a heron"], **body) for _ in range(2))
    assert first["workflow_id"] == again["workflow_id"]
    assert "/uploads" not in api.get(f"/api/jobs/{first['id']}/graph").text


def test_a_table_in_a_root_is_read_with_the_images_beside_it(api, idle_farm, in_process):
    (folder := idle_farm.settings.roots[0] / "shop").mkdir()
    (folder / "a.png").write_bytes(png())
    (folder / "rows.csv").write_text("prompt,photo\na mug,a.png\n")
    assert generate(api, table="shop/rows.csv", map="image=photo", **SMALL)["status"] == "queued"


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ({}, '"prompts"'),
        ({"prompts": ["a"], "out": "/tmp"}, "body.out: Extra"),
        ({"prompts": ["a"], "update": True}, "job_id"),
        ({"prompts": ["a"], "steps": "many"}, "--steps"),
        ({"table": {"sha256": "0" * 64}}, "Upload it to /api/blobs first"),
    ],
)
def test_a_bad_request_is_refused_with_its_cause(api, in_process, body, words):
    assert words in generate(api, 422, **SMALL | body)["error"]


def test_an_unknown_option_of_the_client_gets_a_suggestion():
    with pytest.raises(flowq.FlowqError, match=r'no option "prompt"\. Did you mean "prompts"'):
        flowq.Client("http://127.0.0.1:1", TOKEN).dry_run(prompt="a", model="procedural")


def test_a_request_that_takes_too_long_holds_up_no_other_and_is_ended(api, monkeypatch):
    monkeypatch.setattr(limits, "GENERATE_SECONDS", 2)
    monkeypatch.setattr(limits, "WAITING_TO_GENERATE", 1 - limits.GENERATING)
    endless = SMALL | {"prompts": ["a"], "seeds": 10**6, "sweep": "steps=1..1000", "name": "{steps}-{seed}"}
    answers = []
    asking = threading.Thread(target=lambda: answers.append(api.post("/api/generate", json=endless)))
    asking.start()
    wait_for(lambda: api.app.state.generating._requests)
    assert generate(api, 503, **endless)["code"] == "unavailable"
    assert api.get("/api/jobs").status_code == 200 and not answers
    asking.join()
    assert (answers[0].status_code, answers[0].json()["code"]) == (413, "too_large")
