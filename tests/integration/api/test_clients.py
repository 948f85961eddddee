"""flowq.Client, flowq.AsyncClient and the commands, with nothing but FLOWQ_URL and a token."""

import asyncio
import json
import subprocess
import sys

import PIL.Image
import pytest

import flowq
from checkout import DOCS
from farms import Shell, read_lines
from flowq.farm.remote import RemoteFarm
from flowq.protocol.values import pack
from served_farm import READ_TOKEN, TOKEN, adding, echoing
from servers import free_port, wait_for

AWKWARD = [2**64 - 1, -(2**80), b"\0\xff", float("nan"), -0.0, "\ud800\0\u2028", {1: None}, "", 1.0, True]


@pytest.fixture
def laptop(served, tmp_path):
    shell = Shell(tmp_path / "laptop", **served.remote)
    yield shell
    shell.close()


def holding(until):
    workflow = flowq.Workflow()
    workflow.output("held", workflow.add("farm.Hold", value=1, until=str(until)))
    return workflow


def test_values_survive_the_wire_exactly_as_parameters_pushes_results_and_events(served):
    workflow = echoing()
    workflow.output("given", workflow.add("farm.Talk", id="talk", value=workflow.input("given")))
    job = served.client.submit(workflow, {"given": AWKWARD}, seed=2**64 - 1)
    job.push("items", *AWKWARD[:4])
    job.push("items", *AWKWARD[4:])
    job.end("items")
    result = job.result()
    assert pack(result.outputs) == pack({"echo": AWKWARD, "given": [AWKWARD]})
    (generation,) = [event for event in job.events() if event["type"] == "generation_complete"]
    assert pack(generation["outputs"]) == pack({"output": AWKWARD})
    assert job.state().options.seed == 2**64 - 1


def test_pushed_images_are_uploaded_and_results_load_after_the_client_is_closed(served, tmp_path):
    image = flowq.Image.from_pil(PIL.Image.effect_noise((1200, 1200), 90))
    with flowq.Client(served.url, TOKEN) as client:
        job = client.submit(echoing())
        job.push("items", image)
        client.job(job.id).end("items")
        result = job.result()
        (line,) = read_lines(job.download(tmp_path / "out") / "manifest.jsonl")
    assert result.outputs["echo"][0].to_bytes() == (tmp_path / "out" / line["file"]).read_bytes() == image.to_bytes()


def test_a_job_is_paused_resumed_and_cancelled(served, tmp_path):
    job = served.client.submit(holding(tmp_path / "never"))
    with pytest.raises(TimeoutError):
        job.wait(0)
    job.pause(now=True)
    assert job.wait().status == "paused"
    job.resume(priority=3)
    job.cancel()
    state = job.wait()
    assert (state.status, state.run, state.options.priority) == ("cancelled", 2, 3)


def test_the_view_shows_chunks_while_the_job_runs(served, tmp_path):
    workflow = flowq.Workflow()
    workflow.add("farm.Spell", id="spell", text="hello", wait_for=str(tmp_path / "go"))
    shown = []
    for view in served.client.submit(workflow).watch():
        shown.append(view.display("spell", "letter"))
        if shown[-1] == "h":
            (tmp_path / "go").touch()
    assert "h" in shown and (shown[-1], view.status) == ("hello", "completed")


@pytest.mark.parametrize(("latest_only", "indexes"), [(False, [0, 1, 2]), (True, [2])])
def test_the_view_has_a_variant_for_each_generation_or_only_the_latest(served, latest_only, indexes):
    workflow = flowq.Workflow()
    workflow.add("farm.Swatch", id="draw", number=workflow.each([1, 2, 3]))
    *_, view = served.client.submit(workflow, latest_only=latest_only).watch()
    assert [variant["index"] for variant in view.variants("draw")] == indexes
    assert view.variants("draw")[0]["outputs"]["output"].to_pil().size == (4, 4)


def test_the_async_client_follows_many_jobs_at_once(served, tmp_path):
    async def one(client, number):
        job = await client.submit(echoing())
        with pytest.raises(TimeoutError):
            await job.wait(0)
        await job.push("items", number)
        await job.end("items")
        sequence = [event["job_seq"] async for event in job.events() if "job_seq" in event]
        assert sequence == list(range(1, (await job.state()).last_seq + 1))
        assert [view.status async for view in job.watch()][-1] == "completed"
        assert read_lines(await job.download(tmp_path / job.id) / "outputs.jsonl")[0]["value"] == number
        return (await job.result()).outputs["echo"]

    async def several():
        async with flowq.AsyncClient(served.url, TOKEN) as client:
            return await asyncio.gather(*(one(client, number) for number in range(5)))

    assert asyncio.run(several()) == [[0], [1], [2], [3], [4]]


@pytest.mark.parametrize(
    ("url", "token", "said"),
    [
        ("{url}", "wrong", "refuses the token"),
        ("{url}", None, "FLOWQ_TOKEN is not set"),
        ("{url}", READ_TOKEN, "may only read"),
        ("127.0.0.1:{free}", TOKEN, "as in http://"),
        ("http://127.0.0.1:{free}", TOKEN, "Start it, or correct FLOWQ_URL"),
    ],
)
def test_a_wrong_address_or_token_is_named_at_once(served, url, token, said):
    with pytest.raises(flowq.FlowqError, match=said):
        flowq.Client(url.format(url=served.url, free=free_port()), token).submit(adding([1]))


def test_flowq_run_uses_the_served_farm(served, monkeypatch, tmp_path):
    for name, value in (served.remote | {"FLOWQ_HOME": str(tmp_path)}).items():
        monkeypatch.setenv(name, value)
    result = flowq.run(adding([1, 2]))
    assert result.outputs["sum"] == served.values(result.job_id) == [2, 3]


def test_a_remote_farm_reads_what_a_direct_one_does(served):
    workflow = flowq.Workflow()
    number = workflow.add("farm.Refuse", value=workflow.each(range(4)), bad=1)
    workflow.output("image", workflow.add("farm.Swatch", number=number))
    job, remote = served.run(workflow), RemoteFarm(served.url, TOKEN)
    assert remote.job(job.id) == job
    assert remote.jobs(3, job.id) == served.api.jobs(3, job.id)
    for part in ("outputs", "failures", "manifest", "assets"):
        theirs, ours = (list(getattr(farm, part)(job.id)) for farm in (remote, served.api))
        assert ours and [{name: v for name, v in record.items() if name != "job_id"} for record in theirs] == ours


def test_generate_uploads_its_table_and_downloads_its_images_and_the_same_command_resumes(served, laptop):
    (laptop.folder / "p.csv").write_text("prompt\na cat\na dog\n")
    command = ("generate", "p.csv", "--model", "procedural", "--size", "32x32", "--job-id", "far", "--out", "mine")
    laptop.flowq(*command)
    last = json.loads(laptop.flowq(*command, "--json").stdout.splitlines()[-1])
    assert (last["status"], last["run"]) == ("completed", 2)
    manifest = laptop.lines("mine/manifest.jsonl")
    assert [line["prompt"] for line in manifest] == ["a cat", "a dog"]
    assert PIL.Image.open(laptop.folder / "mine" / manifest[1]["file"]).size == (32, 32)
    assert not list(laptop.folder.glob(".flowq/*.db"))
    assert "to mine." in laptop.flowq("export", "far").stdout


def test_a_folder_of_photos_is_uploaded_and_held_by_its_job(served, laptop):
    (photos := laptop.folder / "photos").mkdir()
    for number in range(3):
        PIL.Image.new("RGB", (8, 8), (number, 9, 9)).save(photos / f"{number}.png")
    workflow = flowq.Workflow()
    workflow.output("name", workflow.add("nodetool.image.LoadImageFolder", folder=str(photos))["path"])
    job = served.client.submit(workflow)
    assert len(job.result().outputs["name"]) == 3
    with served.api.database.read() as connection:
        held = connection.exec_driver_sql(f"SELECT count(*) FROM holdings WHERE job = {served.api.serial(job.id)}")
        assert held.scalar() == 4


@pytest.mark.slow
def test_the_job_commands_work_against_a_url(served, laptop, tmp_path):
    holding(tmp_path / "go").save(laptop.folder / "hold.json")
    assert "farm.Hold" in laptop.flowq("check", "hold.json").stdout
    started = laptop.flowq("run", "hold.json", "--detach", "--workers", 2)
    job = started.stdout.strip()
    assert "have no effect" in started.stderr
    assert "is paused" in laptop.flowq("pause", job, "--now").stdout
    assert "is cancelled" in laptop.flowq("cancel", job).stdout
    laptop.flowq("resume", job, "--detach")
    watcher = laptop.start("watch", job)
    wait_for(lambda: job in watcher.log.read_text(), what=laptop.logs)
    (tmp_path / "go").touch()
    assert watcher.wait() == 0
    assert laptop.lines(f"out/{job}/outputs.jsonl")[0]["value"] == 1
    assert "run 2" in laptop.flowq("status", job).stdout
    assert job in laptop.flowq("jobs").stdout
    assert "Removed 1 job" in laptop.flowq("prune", job).stdout
    assert "There is no job" in laptop.flowq("status", job, status=2).stderr


def test_the_farm_commands_work_against_a_url(laptop):
    assert len(laptop.flowq("workers", "--json").stdout.splitlines()) == 2
    assert "farm.Total" in laptop.flowq("nodes", "farm.").stdout
    assert "2 slots" in laptop.flowq("doctor").stdout


def test_the_manuals_example_runs(laptop):
    code = (DOCS / "reference/api.md").read_text().split("```python\n")[1].partition("```")[0]
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=laptop.folder, env=laptop.env, text=True)
    assert printed.endswith("completed 2\n")
    assert (laptop.folder / "first.png").read_bytes() == min(laptop.folder.glob("out/images/*")).read_bytes()
