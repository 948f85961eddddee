"""`--update` draws only what is new or changed, and leaves what a new job of the same command would."""

import json
import uuid

import PIL.Image
import pytest

import flowq
from comfyui_stand_in import comfyui, text_to_image
from commands import Terminal
from flowq.farm.direct.runs import left_for_next_run
from flowq.protocol.errors import Conflict
from flowq.store import jobs
from servers import wait_for

SAME_IN_A_NEW_JOB = ("file", "node", "key", "sha256", "prompt", "seed", "row", "n", "columns")


class Project(Terminal):
    """One table and its job. With --no-cache, nothing but the update can spare an image."""

    def __init__(self, folder, farm, remote=False):
        super().__init__(folder, farm, remote)
        self.id = f"job-{uuid.uuid4().hex[:8]}"

    def write(self, names, note="x"):
        rows = "".join(f"{self.prompt(name)},{name},{note}\n" for name in names)
        (self.folder / "table.csv").write_text(f"prompt,sku,note\n{rows}")

    def prompt(self, name):
        return f"a hill {name} of {self.id}"

    def generate(self, *options, job=None, status=0):
        fixed = ("table.csv", "--model", "procedural", "--size", 16, "--job-id", job or self.id, "--out", job or "out")
        return self.flowq("generate", *fixed, *options, status=status)

    def update(self, *options, kept, drawn, removed):
        """Checks the preview, the work and the summary, and then the folder against a new job's."""
        before = len(self.drawn(self.id))
        foreseen = self.generate("--no-cache", "--update", "--dry-run", *options)
        assert f"would keep {kept} images, draw {drawn} and remove {removed}." in foreseen
        said = self.generate("--no-cache", "--update", *options)
        assert f"Kept {kept} images, drew {drawn} and removed {removed}." in said
        assert len(self.drawn(self.id)) == before + drawn
        self.generate(*options, job=(fresh := f"fresh-{uuid.uuid4().hex[:8]}"))
        assert self.listed("out") == self.listed(fresh)
        assert self.files("out") == self.files(fresh)
        assert (self.folder / "out/outputs.jsonl").read_text() == (self.folder / fresh / "outputs.jsonl").read_text()
        return said

    def listed(self, out):
        return [{name: line.get(name) for name in SAME_IN_A_NEW_JOB} for line in self.manifest(out)]


@pytest.fixture
def project(tmp_path, served):
    project = Project(tmp_path, served)
    project.write("abcd")
    return project


@pytest.fixture(scope="module")
def on_postgresql(make_shared_farm, postgres):
    farm = make_shared_farm(postgres.new_database())
    farm.coordinator()
    farm.worker()
    return farm


@pytest.mark.slow
@pytest.mark.parametrize("farm", ["SQLite", "PostgreSQL", "HTTP"])
def test_rows_may_be_inserted_removed_edited_and_reordered(farm, request, tmp_path):
    live = request.getfixturevalue("on_postgresql" if farm == "PostgreSQL" else "served")
    project, names = Project(tmp_path, live, remote=farm == "HTTP"), list(range(24))
    project.write(names)
    project.generate("--no-cache")
    project.write(["new", *reversed(names[2:]), "edited"])
    project.update(kept=22, drawn=2, removed=2)
    project.write(names[:12])
    project.update(kept=12, drawn=0, removed=14)  # Two that it keeps were only in the first table.

    events = live.events(project.id)
    assert [event["job_seq"] for event in events] == list(range(1, len(events) + 1))
    indexes = [event["index"] for event in events if event["type"] == "generation_complete"]
    assert indexes == list(range(len(indexes)))


def test_a_second_seed_a_sweep_and_a_sheet_keep_the_images_that_there_are(project):
    project.generate("--no-cache", "--guidance", 3)
    project.update("--guidance", 3, "--seeds", 2, kept=4, drawn=4, removed=0)
    project.update("--sweep", "guidance=2,3", "--sheet", kept=4, drawn=4, removed=4)
    project.write("bcd")
    project.update("--sweep", "guidance=2,3", "--sheet", kept=6, drawn=0, removed=2)
    project.update("--guidance", 3, kept=3, drawn=0, removed=3)


def test_another_column_draws_nothing_and_each_image_keeps_its_history(project):
    project.generate("--no-cache")
    api = project.farm.api
    first = {asset["sha256"]: asset for asset in api.manifest(project.id)}
    for names, note in (("abcd", "y"), ("dcba", "z")):
        project.write(names, note)
        project.update(kept=4, drawn=0, removed=0)
        for asset in api.manifest(project.id):
            was = first[asset["sha256"]]
            assert asset["metadata"]["columns"]["note"] == note
            assert (asset["kept_from"], asset["worker"], asset["seconds"]) == (
                was["number"],
                was["worker"],
                was["seconds"],
            )


def test_an_untouched_row_keeps_its_asset_and_its_file(project):
    project.generate()
    numbers = [asset["number"] for asset in project.farm.api.manifest(project.id)]
    written = (file := project.folder / "out/images/image-000000.png").stat().st_mtime_ns
    project.write("abXd")
    project.update(kept=3, drawn=1, removed=1)
    assert [asset["number"] for asset in project.farm.api.manifest(project.id)] == [*numbers[:2], 5, numbers[3]]
    assert file.stat().st_mtime_ns == written


def test_another_name_pattern_draws_nothing_and_the_files_follow(project):
    project.generate("--no-cache")
    for pattern in ("{sku}/{n}", "{note}-{sku}"):
        project.update("--name", pattern, "--layout", "captions", kept=4, drawn=0, removed=0)
    assert sorted(path.name for path in (project.folder / "out/images").iterdir())[:2] == ["x-a.png", "x-a.txt"]


def test_a_retouched_image_follows_its_row_and_outlives_it(project):
    project.generate("--no-cache")
    for number in (1, 3):
        (project.folder / f"out/images/image-00000{number}.png").write_bytes(b"retouched %d" % number)
    project.write("bc")
    said = project.generate("--no-cache", "--update")
    files = project.files("out")
    assert files[project.manifest("out")[0]["file"]] == b"retouched 1"
    assert files["images/image-000003.png"] == b"retouched 3"
    assert len(files) == 3
    assert "image-000003.png" in said


def test_seeds_by_row_and_random_choices_stay_with_their_rows(project):
    project.prompt = lambda name: f"a {{red|green|blue}} hill {name}"
    options = ("--seed-mode", "per-row", "--syntax", "a1111", "--seeds", 2)
    project.write("abc")
    project.generate("--no-cache", *options)
    project.write("xca")
    project.update(*options, kept=4, drawn=2, removed=2)


def test_an_edit_in_a_folder_of_photos_is_refused_and_then_costs_its_photo(project):
    (photos := project.folder / "photos").mkdir()
    for name, colour in {"b": "red", "c": "green", "d": "blue"}.items():
        PIL.Image.new("RGB", (16, 16), colour).save(photos / f"{name}.png")
        (photos / f"{name}.txt").write_text(colour)
    command = ("generate", "photos", "--model", "procedural", "--no-cache", "--job-id", project.id, "--out", "out")
    project.flowq(*command)
    (photos / "c.txt").write_text("a lawn")
    assert "Add --update" in project.flowq(*command, status=2)
    PIL.Image.new("RGB", (16, 16), "white").save(photos / "d.png")
    (photos / "b.png").unlink()
    (photos / "b.txt").unlink()
    assert "Kept 0 images, drew 2 and removed 3." in project.flowq(*command, "--update")
    PIL.Image.new("RGB", (16, 16), "black").save(photos / "a.png")
    (photos / "a.txt").write_text("night")
    assert "Kept 2 images, drew 1 and removed 0." in project.flowq(*command, "--update")


def test_a_comfyui_server_is_sent_only_the_new_rows(on_postgresql, tmp_path):
    project = Project(tmp_path, on_postgresql)
    (tmp_path / "flow.json").write_text(json.dumps(text_to_image()))
    command = ("generate", "table.csv", "--model", "comfyui:flow.json", "--no-cache", "--out", "out", "--update")
    with comfyui() as server:
        on_postgresql.worker("--name", "front", "--comfyui", server.url, slots=0)
        for names in ("abc", "xcb"):
            project.write(names)
            said = project.flowq(*command)
    assert "Kept 2 images, drew 1 and removed 1." in said
    assert len(server.ran) == 4


def test_a_random_seed_stays_and_a_given_one_is_taken_with_the_way_back(project):
    project.generate("--seed", "random")
    seed = project.farm.api.job(project.id).options.seed
    project.write("eabcd")
    assert "Kept 4 images, drew 1 and removed 0." in project.generate("--seed", "random", "--update")
    said = project.generate("--update")
    assert "Kept 0 images, drew 5 and removed 5." in said
    assert f"update the job with --seed {seed}" in said
    assert "Kept 5 images, drew 0 and removed 5." in project.generate("--seed", seed, "--update", "--no-cache")


def test_every_refusal_names_the_flag_and_the_folder_is_enough_to_name_the_job(project):
    project.generate()
    assert "--update" in project.generate("--seed", "9", status=2)
    project.write("abcde")
    plain = ("generate", "table.csv", "--model", "procedural", "--size", 16)
    for known_by in (("--job-id", project.id), ("--out", "out"), ("--job-id", project.id, "--out", "out")):
        assert "--update" in project.flowq(*plain, *known_by, status=2)
    assert "Give its --job-id" in project.flowq(*plain, "--update", status=2)
    assert project.farm.api.job(project.id).run == 1
    assert f"Job {project.id}, run 2" in project.flowq(*plain, "--out", "out", "--update")


def test_without_a_job_it_starts_one_unless_the_folder_shows_that_the_job_is_gone(project):
    assert "no earlier job" in project.generate("--update", "--dry-run")
    assert "no earlier job" in project.generate("--update")
    project.farm.api.prune(None, [project.id], keep_blobs=True)
    project.write("abc")
    assert "this farm does not have that job" in project.generate("--update", status=2)
    assert len(project.files("out")) == 4


def test_a_dry_run_changes_nothing_and_gives_its_counts_as_json(project):
    project.generate()
    before = project.farm.api.job(project.id)
    project.write("bcdef")
    said = project.generate("--update", "--dry-run", "--json")
    assert json.loads(said.splitlines()[-1])["update"] == {"kept": 3, "drawn": 2, "removed": 1}
    assert project.farm.api.job(project.id) == before


def test_the_other_commands_follow_a_detached_update(project):
    project.generate("--no-cache")
    project.flowq("export", project.id, "--out", "copy")
    project.write("db")
    project.generate("--no-cache", "--update", "--detach")
    for command in (["watch"], ["resume"], ["export", "--out", "copy"]):
        project.flowq(*command, project.id)
    assert [line["prompt"] for line in project.manifest("out")] == [project.prompt("d"), project.prompt("b")]
    assert project.files("copy") == project.files("out")
    assert len(project.files("out")) == 2
    assert len(project.drawn(project.id)) == 4

    chain = project.flowq("chain", project.id, "image-000000.png", "--json").splitlines()
    assert json.loads(chain[-1])["inputs"]["prompt"] == project.prompt("d")
    project.flowq("export", project.id, "--call-graph", "calls.json")
    calls = json.loads((project.folder / "calls.json").read_text())["nodes"]
    assert sorted(call["key"] for call in calls if call["key"].startswith("image@")) == ["image@0", "image@1"]


def test_the_cache_still_has_the_images_that_an_update_has_moved_or_removed(project):
    project.generate()
    project.write("db")
    project.generate("--update")
    project.write("abcd")
    project.generate(job=f"other-{project.id}")
    assert project.drawn(f"other-{project.id}") == []


def test_an_update_that_dies_before_its_run_leaves_the_job_as_it_was(project, monkeypatch):
    project.generate("--no-cache")
    before = project.listed("out")
    project.write("dcba")
    with monkeypatch.context() as patch, pytest.raises(MemoryError):
        patch.setattr(jobs, "hold", lambda *_: (_ for _ in ()).throw(MemoryError))
        project.generate("--no-cache", "--update")
    project.flowq("resume", project.id)
    assert project.listed("out") == before
    project.update(kept=4, drawn=0, removed=0)


def test_a_resume_that_an_update_has_overtaken_does_not_undo_it(project):
    project.generate()
    api = project.farm.api
    job, pinned = api.job(project.id), api.ask(jobs.pinned, api.serial(project.id))
    project.write("ab")
    project.generate("--update")
    with pytest.raises(Conflict, match="has just been updated"):
        jobs.restart(api.database, job.id, pinned, job.options, None, (), job.workflow_id)


def drawing(prompts, widths=None):
    """Without widths, the prompts are pushed, and the job runs until its stream is ended."""
    workflow = flowq.Workflow("drawing")
    prompt, width = workflow.zip(prompts, widths) if widths else (workflow.add("flowq.input.Stream", id="in"), 16)
    workflow.add("nodetool.image.TextToImage", id="image", model="procedural", prompt=prompt, width=width, seed=1)
    return workflow


def run(project, workflow, *options, status=0):
    workflow.save(project.folder / "flow.json")
    fixed = ("--job-id", project.id, "--out", "out", "--no-cache")
    return project.flowq("run", "flow.json", *fixed, *options, status=status)


def test_removed_rows_go_although_items_fail_and_a_failed_job_is_mended(project):
    run(project, drawing(list("abc"), [16, 16, 16]))
    said = run(project, drawing(list("cx"), [16, -1]), "--update", status=1)
    assert "Kept 1 image, drew 0 and removed 2." in said
    assert [line["prompt"] for line in project.manifest("out")] == ["c"]
    assert len(project.files("out")) == len(project.farm.values(project.id)) == 1
    assert "Kept 1 image, drew 1 and removed 0." in run(project, drawing(list("xc"), [16, 16]), "--update")
    assert (project.folder / "out/failures.jsonl").read_text() == ""


@pytest.mark.parametrize("remote", [False, True])
def test_a_running_job_is_paused_and_then_updated(served, tmp_path, remote):
    project = Project(tmp_path, served, remote)
    run(project, drawing(None), "--detach")
    served.api.push(project.id, "in", ["a", "b"])
    wait_for(lambda: served.api.job(project.id).assets == 2)
    said = run(project, drawing(list("cba"), [16] * 3), "--update")
    assert "is under way" in said
    assert "Kept 2 images, drew 1 and removed 0." in said
    assert [line["prompt"] for line in project.manifest("out")] == list("cba")


def test_a_paused_job_is_updated_and_a_faulty_edit_leaves_a_running_one_alone(served, tmp_path):
    project = Project(tmp_path, served, remote=True)
    run(project, drawing(None), "--detach")
    served.api.push(project.id, "in", ["a", "b"])
    wait_for(lambda: served.api.job(project.id).assets == 2)
    faulty = {"nodes": [{"id": "image", "type": "no.Such"}]}
    assert "no.Such" in served.send(faulty, 422, job_id=project.id, update=True)
    assert served.api.job(project.id).request is None
    assert "is now pausing" in served.send(drawing(["b"], [16]), 409, job_id=project.id, update=True)
    assert served.wait(project.id).status == "paused"
    assert "Kept 1 image, drew 0 and removed 1." in run(project, drawing(["b"], [16]), "--update")


def test_an_image_whose_seed_came_from_its_key_is_drawn_again_when_it_moves(project):
    def keyed(prompts):
        workflow = flowq.Workflow("keyed")
        workflow.add(
            "nodetool.image.TextToImage", id="image", model="procedural", prompt=workflow.each(prompts), width=16
        )
        return workflow

    run(project, keyed(list("abc")))
    assert "Kept 1 image, drew 2 and removed 2." in run(project, keyed(list("cba")), "--update")


def test_python_updates_a_job_too(project, monkeypatch):
    for name, value in project.farm.remote.items():
        monkeypatch.setenv(name, value)
    for prompts in ("ab", "cab"):
        workflow = drawing(list(prompts), [16] * len(prompts))
        flowq.run(workflow, job_id=project.id, out=project.folder / "out", cache=False, update=True)
    assert sorted(project.drawn(project.id)) == list("abc")


def test_a_lost_image_is_drawn_again_and_a_lost_table_is_warned_of(project):
    project.generate("--no-cache")
    store, api = project.farm.api.blobs.backend, project.farm.api
    store.path(project.manifest("out")[0]["sha256"]).unlink()
    project.write("dcba")
    project.generate("--no-cache", "--update")
    assert project.drawn(project.id)[4:] == [project.prompt("a")]

    (rows,) = (node for node in api.ask(jobs.pinned, api.serial(project.id)).graph.nodes if node.id == "rows")
    store.path(rows.pinned["table"]["sha256"]).unlink()
    project.write("dcb")
    said = project.generate("--no-cache", "--update")
    assert "The inputs of 4 of the job's results cannot be worked out" in said
    assert "Kept 3 images, drew 0 and removed 1." in said


def test_an_edit_of_a_nodes_source_alone_is_warned_of_while_the_job_runs(served):
    job, running = served.api.job(served.submit(drawing(["a"], [16]))), served.api.descriptors()["farm.Add"]
    said = {
        source: list(
            left_for_next_run(job, {"farm.Add": running}, {"farm.Add": running.model_copy(update={"source": source})})
        )
        for source in (running.source, "", "edited")
    }
    assert said[running.source] == said[""] == []
    assert "keeps its earlier version of farm.Add" in said["edited"][0]
