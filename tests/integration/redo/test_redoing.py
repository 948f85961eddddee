"""`redo` gives the rejected images new seeds for good, and does nothing else."""

import asyncio
import json
import tarfile

import PIL.Image
import pytest

import flowq
from checkout import PACKS, TESTS
from comfyui_stand_in import expected, text_to_image
from flowq.nodes.generation.metadata import read_record
from served_farm import READ_TOKEN, TOKEN
from servers import wait_for

A, B, C = (f"images/image-00000{number}.png" for number in range(3))
DRAW = "nodetool.image.TextToImage"


def drawing(flow, prompts, id="image"):
    return flow.add(DRAW, id=id, model="procedural", prompt=prompts, width=16, height=16)


def test_a_rejected_image_is_drawn_again_under_its_name_with_a_seed_that_its_record_tells(project):
    project.generate("--seeds", 2, "--name", "{sku}-{n}")
    before, calls, rejected = project.lines(), project.calls(), "images/b-1.png"
    assert project.changed_by(lambda: project.redo(rejected)) == [rejected]
    assert project.calls() == [*calls, ("image", 3)]
    line = project.lines()[rejected]
    assert line["seed"] not in (0, 1) and line["mark"] is None
    assert all(line[name] == before[rejected][name] for name in ("key", "row", "n", "columns", "prompt"))
    assert read_record(project.files("out")[rejected])["seed"] == line["seed"]
    chain = [json.loads(call) for call in project.flowq("chain", project.id, rejected, "--json").splitlines()]
    assert chain[-1]["inputs"]["seed"] == line["seed"]

    project.generate("--no-cache", table="out/manifest.csv", job=f"{project.id}-again")
    again = project.manifest(f"{project.id}-again")
    assert [each["sha256"] for each in again] == [each["sha256"] for each in project.manifest("out")]


def test_each_rejection_gives_another_image_and_the_same_in_any_job(project):
    project.generate()
    seen = [project.lines()[B]["sha256"]]
    for _ in range(2):
        project.redo(B)
        seen.append(project.lines()[B]["sha256"])
    assert len(set(seen)) == 3

    project.generate(job=(other := f"{project.id}-other"))
    assert project.lines(other)[B]["sha256"] == seen[0], "The cache serves a redone image for the first seed."
    project.farm.api.review.mark(other, "rejected", images=[B])
    project.flowq("redo", other)
    assert project.lines(other)[B]["sha256"] == seen[1]


def test_a_redone_image_outlasts_a_resume_the_same_command_and_updates_that_move_its_row(project):
    project.generate("--no-cache")
    project.write("abcd")
    project.generate("--no-cache", "--update")  # It files the image that is then rejected.
    project.redo(B)
    redone, calls = project.lines()[B]["sha256"], project.calls()
    project.flowq("resume", project.id)
    project.generate("--no-cache")
    assert project.lines()[B]["sha256"] == redone

    for names, kept, removed in (("dcab", 4, 0), ("dca", 3, 1), ("bdca", 4, 0)):
        project.write(names, note=names)
        assert f"would keep {kept} images, draw 0 and remove {removed}." in project.generate(
            "--no-cache", "--update", "--dry-run"
        )
        said = project.generate("--no-cache", "--update")
        assert f"Kept {kept} images, drew 0 and removed {removed}." in said and "cannot be worked out" not in said
        of_b = [line["sha256"] for line in project.manifest("out") if line["columns"]["sku"] == "b"]
        assert of_b == [redone] * ("b" in names)
    assert project.calls() == calls
    assert project.changed_by(lambda: project.redo(A)) == [A]


def test_equal_rows_are_redone_one_by_one_and_come_out_different(project):
    (project.folder / "same.txt").write_text(f"a hill of {project.id}\n" * 3)
    project.generate(table="same.txt")
    first = project.lines()[A]["sha256"]
    assert project.changed_by(lambda: project.redo(B)) == [B]
    assert project.changed_by(lambda: project.redo(A, C)) == [A, C]
    assert project.changed_by(lambda: project.redo(A)) == [A]
    assert len({first, *(line["sha256"] for line in project.manifest("out"))}) == 4


def test_a_random_choice_stays_as_it_was_and_a_contact_sheet_follows(project):
    (project.folder / "choice.txt").write_text("a {red|green|blue|grey|pale|dark} hill\n")
    project.generate("--syntax", "a1111", "--seeds", 2, "--sheet", table="choice.txt")
    before = project.lines()
    (sheet,) = (name for name in before if "sheet" in name)
    assert "A contact sheet is drawn again whenever" in project.redo(sheet, status=2)
    project.mark("none", sheet)
    assert project.changed_by(lambda: project.redo(A)) == [A, sheet]
    assert project.lines()[A]["prompt"] == before[A]["prompt"]


def test_rejecting_what_was_made_from_a_drawing_redoes_that_and_all_that_follows(project):
    flow = flowq.Workflow()
    image = drawing(flow, flow.each([f"one of {project.id}", "two"]))  # With the seed -1.
    shared = drawing(flow, "a backdrop", "backdrop")
    small = flow.add("nodetool.image.Resize", id="small", image=image, width=8, height=8)
    flow.output("turned", flow.add("redo.Flip", image=small))
    flow.add("redo.Blend", id="blend", one=image, other=shared)
    project.run(flow)
    for made, key in (("output_turned-000000", 0), ("blend-000001", 1)):
        calls = project.calls()
        changed = project.changed_by(lambda: project.redo(f"images/{made}.png"))  # noqa: B023
        assert [name for name in changed if f"00000{key}" in name] == changed and len(changed) >= 3
        assert sorted(project.calls()[len(calls) :]) == [("blend", key), ("image", key), ("small", key)]
    assert project.lines()["images/output_turned-000000.png"]["seed"] == project.lines()[A]["seed"]


def test_a_loops_result_redoes_its_last_pass_and_an_upscaled_winner_its_own_drawing(project):
    flow = flowq.Workflow()
    loop = flow.loop(flow.each([f"one of {project.id}", "two"]), max_iterations=3)
    image = drawing(flow, "a hill")
    loop.set(next=(looped := flow.add("redo.FromContext", id="pass", number=loop["index"])), condition=True)
    flow.add("nodetool.image.Resize", id="done", image=loop["done"], width=2, height=2)
    image.set(seed=(seeds := flow.each([1, 2, 3])))
    best = flow.add("flowq.control.Best", item=image, score=seeds)
    flow.add("nodetool.image.Upscale", id="large", image=best["output"], model="lanczos")
    flow.output("passes", looped)
    project.run(flow)
    calls = project.calls()
    project.redo("images/done-000001.png", "images/large-000002.png")
    assert sorted(project.calls()[len(calls) :]) == [("done", 1), ("image", 2), ("large", 2), ("pass", 1, 2)]


def test_what_has_no_one_seed_behind_it_is_named_and_the_rest_is_redone(project):
    PIL.Image.new("RGB", (16, 16), "red").save(project.folder / "photo.png")
    flow = flowq.Workflow()
    photo = flow.add("nodetool.image.LoadImageFile", path=str(project.folder / "photo.png"))
    flow.output("crop", flow.add("nodetool.image.Resize", image=photo, width=8, height=8))
    flow.add("redo.Render", id="plain", number=3)
    flow.add("redo.Blend", id="blend", one=drawing(flow, "one", "one"), other=drawing(flow, "two", "two"))
    project.run(flow)
    files = {line["node"]: name for name, line in project.lines().items()}
    unseeded = [name for node, name in files.items() if node not in ("one", "two")]
    said = project.redo(*unseeded, status=2)
    assert "More than one drawn image went into it" in said and "Nothing that made it takes a seed" in said
    assert project.farm.api.job(project.id).run == 1

    project.mark("rejected", files["one"])
    answer = project.farm.post(f"/api/jobs/{project.id}/redo")
    assert (answer["run"], answer["redrawn"], answer["skipped"], len(answer["warnings"])) == (2, 1, len(unseeded), 2)
    project.farm.wait(project.id)


@pytest.mark.parametrize("node", ["FromContext", "InBatches", "FromInput", "Choose"])
def test_a_users_node_gets_its_new_seed_wherever_it_takes_that_from(project, node):
    flow = flowq.Workflow()
    numbers = flow.each([0, 1, 2])
    if node == "Choose":
        flow.add("redo.Render", id="image", number=flow.add("redo.Choose", number=numbers))
    else:
        flow.add(f"redo.{node}", id="image", number=numbers)
    project.run(flow)
    first = project.files("out")
    assert project.changed_by(lambda: project.redo(A, C)) == [A, C]
    assert project.changed_by(lambda: project.redo(A)) == [A]
    assert project.changed_by(lambda: project.flowq("resume", project.id)) == []
    last = project.farm.events(project.id, "generation_complete")[-1]
    if node in ("FromContext", "InBatches"):
        assert last["properties"]["ctx.seed"] == project.lines()[A]["seed"]
    project.flowq("run", "flow.json", "--out", "fresh")
    assert project.files("fresh") == first


def test_a_comfyui_workflow_gets_the_new_seed_unless_an_input_has_fixed_it(project):
    (project.folder / "comfy.json").write_text(json.dumps(graph := text_to_image()))
    project.generate(model="comfyui:comfy.json")
    assert project.changed_by(lambda: project.redo(B)) == [B]
    line = project.lines()[B]
    with PIL.Image.open(project.folder / "out" / B) as image:
        assert image.getpixel((0, 0)) == expected(line["prompt"], line["seed"])

    (sampler,) = (key for key, node in graph.items() if node["class_type"] == "KSampler")
    project.generate("--update", "--set", f"{sampler}.seed=5", model="comfyui:comfy.json")
    assert "Nothing that made it takes a seed" in project.redo(B, status=2)


def gated(project, numbers):
    (gate := project.folder / "gate").write_text("")
    flow = flowq.Workflow()
    flow.add("redo.Gated", id="image", number=flow.each(numbers), gate=str(gate))
    return flow, gate


def test_a_redo_that_fails_is_finished_by_a_resume_with_the_new_seed(project):
    flow, gate = gated(project, [0, 1])
    project.run(flow)
    first = project.files("out")
    gate.write_text("fail")
    assert "the card fell out" in project.redo(B, status=1)
    assert list(project.files("out")) == [A]
    assert f"`flowq resume {project.id}` finishes a redo" in project.redo(status=2)
    gate.write_text("")
    project.flowq("resume", project.id)
    assert [name for name, content in project.files("out").items() if content != first[name]] == [B]


def test_a_job_under_way_is_refused_and_once_paused_is_redone_and_finished(project):
    flow, gate = gated(project, [0, 1])
    gate.write_text("1")
    project.run(flow, "--detach")
    api = project.farm.api
    (first,) = wait_for(lambda: api.assets(project.id))
    assert f"`flowq pause {project.id}`" in project.redo(A, status=2)
    project.flowq("pause", project.id, "--now")
    gate.write_text("")
    assert "also does its unfinished items" in project.redo()
    assert list(project.lines()) == [A, B] and project.lines()[A]["sha256"] != first["sha256"]


def test_http_and_both_clients_redo_and_the_reading_token_cannot(make_project, farm):
    project = make_project(farm, remote=True)
    project.write("abc")
    project.generate()
    path = f"/api/jobs/{project.id}/redo"
    assert "has no rejected images" in farm.post(path, status=409)
    project.mark("rejected", A)
    assert farm.http.post(path, headers={"Authorization": f"Bearer {READ_TOKEN}"}).status_code == 403
    assert project.changed_by(project.redo) == [A]

    def with_client():
        project.mark("rejected", B)
        handle = farm.client.job(project.id)
        assert handle.redo().redrawn == 1
        handle.download(project.folder / "out")

    async def with_async_client():
        project.mark("rejected", C)
        async with flowq.AsyncClient(farm.url, TOKEN) as client:
            handle = await client.job(project.id)
            assert (await handle.redo()).run == 4
            await handle.download(project.folder / "out")

    assert project.changed_by(with_client) == [B]
    assert project.changed_by(lambda: asyncio.run(with_async_client())) == [C]


@pytest.mark.slow
def test_the_embedded_farm_runs_a_redo_to_its_end(shell):
    """The slot takes longer to start than the farm does to pause a job that no command holds."""
    shell.flowq(
        "generate", "--prompt", "a hill", "--model", "procedural", "--size", 16, "--job-id", "j", "--workers", 1
    )
    (first,) = shell.lines("out/j/manifest.jsonl")
    shell.flowq("mark", "j", "rejected", A)
    assert "The job completed" in shell.flowq("redo", "j").stdout
    (line,) = shell.lines("out/j/manifest.jsonl")
    assert line["file"] == A and line["sha256"] != first["sha256"]


def test_a_job_of_format_1_is_redone(make_farm, make_project):
    farm = make_farm()
    with tarfile.open(TESTS / "migration/generated-0.1.0.tar.xz") as archive:
        archive.extractall(farm.folder, filter="data")
    farm.coordinator()
    farm.worker()
    project = make_project(farm)
    project.id, project.folder = "csv", farm.folder
    before, calls = project.files("out/csv"), project.calls()
    project.mark("rejected", B)
    project.flowq("redo", "csv", "--out", "out/csv")
    assert [name for name, content in project.files("out/csv").items() if content != before[name]] == [B]
    assert project.calls() == [*calls, ("image", 1)]


@pytest.mark.slow
def test_on_postgresql_a_redo_outlasts_a_killed_coordinator_and_lets_a_failure_stand(make_farm, make_project, postgres):
    farm = make_farm(postgres.new_database(), [PACKS / "redo_nodes.py"], FLOWQ_LEASE_SECONDS="2")
    leader = farm.coordinator()
    farm.worker()
    project = make_project(farm)
    flow, gate = gated(project, [0, 1, 2])
    flow.add("redo.Breaks", id="breaks", folder=str(project.folder))
    project.run(flow, status=1)
    before = project.files("out")
    gate.write_text("2")
    project.mark("rejected", A, C)
    project.flowq("redo", project.id, "--detach")
    wait_for(lambda: farm.api.job(project.id).assets == 5, 60, farm.logs)
    leader.kill()
    farm.coordinator()
    gate.write_text("")
    project.flowq("watch", project.id, status=1)
    assert sorted(name for name, content in before.items() if content != project.files("out")[name]) == [A, C]
    assert [failure["node"] for failure in farm.api.failures(project.id)] == ["breaks"]
    assert (project.folder / "calls").read_text() == "generator\n"
