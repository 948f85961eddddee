"""What a redo, a retry and an archive leave as it was, and what they say of their work."""

import json
import os
from pathlib import Path

import httpx
import psutil
import pytest

import flowq
from flowq.farm.failure_groups import grouped
from served_farm import adding
from servers import wait_for
from stored_images import add_assets

A, B = (f"images/image-00000{number}.png" for number in range(2))


@pytest.mark.slow
@pytest.mark.parametrize(("rows", "seeds", "caption"), [("ab", 2, "drawn with seed {}"), ("a", 9, "seed {}\n{}")])
def test_a_contact_sheet_names_the_seed_that_drew_a_redone_image(project, rows, seeds, caption):
    project.write(rows)
    project.generate("--seeds", seeds, "--sheet", "--dry-run", "--save-workflow", "flow.json")
    graph = json.loads((saved := project.folder / "flow.json").read_text())
    graph["nodes"].append({"id": "page", "type": "nodetool.output.Output", "data": {"name": "page"}})
    graph["edges"].append({"source": "pages", "sourceHandle": "page", "target": "page", "targetHandle": "value"})
    saved.write_text(json.dumps(graph))
    project.flowq("run", saved, "--job-id", project.id, "--out", "out")

    def captions():
        (page,) = project.farm.values(project.id, "page")
        return [cell["caption"] for row in page["cells"] for cell in row]

    before = captions()
    project.redo(B)
    line = project.lines()[B]
    assert captions() == [before[0], caption.format(line["seed"], line["prompt"]), *before[2:]] and line["seed"] != 1


def test_no_redo_replaces_a_picked_image_that_comes_before_or_after_the_rejected_one(project):
    flow, drawn = flowq.Workflow(), {"model": "procedural", "width": 16, "height": 16}
    draft = flow.add("nodetool.image.TextToImage", id="image", prompt=flow.each([*"abc"]), **drawn)
    flow.add("nodetool.image.ImageToImage", id="refined", image=draft, prompt="finer", model="procedural")
    flow.output("turned", flow.add("redo.Flip", image=draft))
    project.run(flow)
    project.mark("picked", "images/refined-000000.png", B)
    assert "A picked image comes from the same drawing" in project.redo(A, "images/output_turned-000001.png", status=2)

    before = project.lines()
    assert "and 1 more cannot be redone. A picked" in project.redo("images/image-000002.png")
    changed = [name for name, line in project.lines().items() if line["sha256"] != before[name]["sha256"]]
    assert sorted(changed) == [f"images/{node}-000002.png" for node in ("image", "output_turned", "refined")]


def test_a_failure_that_only_stands_is_not_counted_again_in_the_metrics(project):
    def counted():
        lines = project.farm.http.get("/metrics").text.splitlines()
        names = ("flowq_failures_total", "flowq_node_failures_total")
        return [sum(float(line.split()[-1]) for line in lines if line.startswith(name)) for name in names]

    flow, api = flowq.Workflow(), project.farm.api
    number = flow.each([0, 1, 4])
    image = flow.add("redo.FromContext", number=number)
    flow.add("redo.Brittle", image=image, number=number, prompt="a heron", folder=str(project.folder))
    project.farm.run(flow, job_id=project.id)
    _, alone = api.reruns.failure_groups(project.id)
    api.reruns.retry(project.id, [alone["id"]])
    assert project.farm.wait(project.id).failures == 3
    events = (event for job in api.jobs(1000) for event in project.farm.events(job.id, "item_failed"))
    real = sum("kept_from" not in event for event in events)
    wait_for(lambda: counted()[0] >= real)
    assert counted() == [real, real]


def test_an_archive_replaces_no_file_but_an_archive(project):
    project.generate()
    table = (project.folder / "table.csv").read_text()
    assert "is no zip file" in project.flowq("export", project.id, "--zip", "table.csv", status=2)
    assert (project.folder / "table.csv").read_text() == table
    for _ in range(2):
        project.flowq("export", project.id, "--zip", "all.zip")


def test_a_server_stops_reading_and_closes_its_files_when_a_download_is_abandoned(project):
    farm, size, images = project.farm, 1 << 20, 2000
    farm.run(adding([1]), job_id=project.id)
    blob, family = farm.api.blobs.put(os.urandom(size)), psutil.Process(farm.leader.pid).children(True)
    add_assets(farm.api, project.id, (([n], {}, {"sha256": blob, "size": size}) for n in range(images)))
    (server, *_) = (p for p in family if any(c.laddr.port == httpx.URL(farm.url).port for c in p.net_connections()))

    def is_reading():
        return any(blob in Path(file.path).name for file in server.open_files())

    read = server.io_counters().read_chars
    with farm.http.stream("GET", f"/api/jobs/{project.id}/archive") as answer:
        blocks = answer.iter_raw()
        assert next(blocks).startswith(b"PK")
        wait_for(is_reading)
        blocks.close()
    wait_for(lambda: not is_reading())
    assert server.io_counters().read_chars - read < images * size / 4


def causes(errors):
    return [group["cause"] for group in grouped(({"node": "n", "error": e, "inputs": {}} for e in errors), 0)]


@pytest.mark.parametrize(
    ("words", "parts"),
    [
        (
            "CUDA out of memory. Tried to allocate 2.00 GiB. GPU 0 has a total capacity of 23.65 GiB. {}",
            ["Including non-PyTorch memory, this process has 22 GiB", "Process 7 has 1 GiB. Process 8 has 2 GiB."],
        ),
        ("mat1 and mat2 shapes cannot be multiplied ({} and 768x320)", ["154x2048", "2x77x2048"]),
        ("Value not in list: ckpt_name: 'a.safetensors' not in [{}]", ["'b.ckpt'", "'b.ckpt', 'c.safetensors'"]),
        ("SlowDown. RequestId: {0}, HostId: {0}", ["TXQWERZ8KMNBVCXA", "Uuag1LuBy/C1NPcfTW+AtRP=="]),
        ("broken PNG file (chunk {!r})", [b"\0\xa2Z!", b"IE\xffD"]),
        ("row 7 has the product code {}", ["12", "77"]),
    ],
)
def test_a_librarys_details_part_no_cause(words, parts):
    assert len(causes(map(words.format, parts))) == 1


@pytest.mark.parametrize(
    ("words", "parts"),
    [
        ("An error occurred ({}) when calling the HeadObject operation", [403, 500]),
        ("ComfyUI answered /prompt with {}. See its log.", [400, 502]),
        ("The server is not available ({}: no reason given).", [401, 503]),
        ("HTTP Error {}", [401, 429]),
        ("It exited with code {}", [-9, -11]),
        ("Error(s) in loading state_dict: " + "a long key, " * 50 + "{}", ["is missing", "has another shape"]),
    ],
)
def test_a_status_or_the_end_of_a_long_error_parts_causes(words, parts):
    assert len(causes(map(words.format, parts))) == 2
