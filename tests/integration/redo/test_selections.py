"""Marks and filters decide what an output folder and an archive hold."""

import asyncio
import io
import json
import threading
import zipfile

import pytest

import flowq
from flowq.client.writing import rejections
from served_farm import READ_TOKEN, TOKEN
from servers import wait_for

A, B, C = (f"images/image-00000{number}.png" for number in range(3))


def listed(file):
    """The archive's images, which must be those of its manifest."""
    with zipfile.ZipFile(file) as archive:
        assert archive.testzip() is None
        files = [json.loads(line)["file"] for line in archive.read("manifest.jsonl").splitlines()]
        assert files == [name for name in archive.namelist() if name.endswith(".png")]
        return files


def test_rejected_images_leave_the_folder_and_its_layouts_and_come_back_but_a_changed_one_stays(project):
    project.generate("--layout", "captions", "--layout", "imagefolder")
    whole = project.files("out")
    (project.folder / "out" / C).write_bytes(b"retouched")
    project.mark("picked", A)
    project.mark("rejected", B, C)
    said = project.flowq("export", project.id)
    assert (
        "Left out 2 rejected images" in said and f"though the job now has something else or nothing there: {C}" in said
    )
    assert sorted(project.files("out")) == [A, A.replace("png", "txt"), C, "images/metadata.jsonl"]
    assert [(line["file"], line["mark"]) for line in project.manifest("out")] == [(A, "picked")]
    assert len(project.files("out")["images/metadata.jsonl"].splitlines()) == 1

    project.mark("none", A, B, C)
    project.flowq("export", project.id)
    assert project.files("out") == whole | {C: b"retouched"}


def test_a_selection_has_a_folder_of_its_own_and_never_empties_a_full_one(project):
    project.generate()
    whole = project.files("out")
    project.mark("picked", B)
    project.mark("rejected", C)
    assert "to out-picked." in project.flowq("export", project.id, "--mark", "picked")
    assert project.files("out-picked") == {B: whole[B]} and list(project.lines("out-picked")) == [B]
    assert "would remove the others" in project.flowq(
        "export", project.id, "--mark", "picked", "--out", "out", status=2
    )
    assert project.files("out") == whole

    for options, files in ((["--mark", "rejected"], [C]), (["--search", "HILL"], [A, B]), (["--where", "sku=a"], [A])):
        project.flowq("export", project.id, "--out", "some", *options)
        assert sorted(project.files("some")) == files
    project.flowq("export", project.id, "--where", "skew=a", "--out", "typo", status=2)
    assert not (project.folder / "typo").exists()


@pytest.mark.filterwarnings("ignore:In .* flowq kept 1 file")
def test_a_running_watch_takes_a_rejected_image_away_and_brings_it_back(project, monkeypatch):
    monkeypatch.setattr(rejections, "_POLL_SECONDS", 0)
    (gate := project.folder / "gate").write_text("2")
    flow = flowq.Workflow()
    flow.add("redo.Gated", id="image", number=flow.each([0, 1, 2]), gate=str(gate))
    project.run(flow, "--detach")
    out, handle = project.folder / "out", project.farm.client.job(project.id)
    (watch := threading.Thread(target=handle.download, args=[out])).start()
    try:
        wait_for(lambda: (out / A).exists() and (out / B).exists())
        (out / B).write_bytes(b"retouched")
        project.mark("rejected", A, B)
        wait_for(lambda: not (out / A).exists())
        project.mark("none", A)
        wait_for((out / A).exists)
    finally:
        gate.write_text("")
        watch.join()
    assert list(project.lines()) == [A, C] and (out / B).read_bytes() == b"retouched"


def test_the_route_the_command_and_the_clients_give_the_same_archive(make_project, farm):
    project = make_project(farm, remote=True)
    project.write("abc")
    project.generate()
    project.mark("picked", B)
    project.mark("rejected", C)
    path, reader = f"/api/jobs/{project.id}/archive", {"Authorization": f"Bearer {READ_TOKEN}"}
    whole = farm.http.get(path, headers=reader)
    assert listed(io.BytesIO(whole.content)) == [A, B]
    assert zipfile.ZipFile(io.BytesIO(whole.content)).read(A) == project.files("out")[A]
    picked = farm.http.get(path, params={"mark": "picked"})
    assert picked.headers["content-disposition"] == f'attachment; filename="{project.id}-picked.zip"'
    assert listed(io.BytesIO(picked.content)) == [B]
    assert listed(io.BytesIO(farm.http.get(path, params={"numbers": "1-3"}).content)) == [A, B, C]
    assert listed(io.BytesIO(farm.http.get(path, params={"search": "nothing"}).content)) == []
    assert [farm.http.get(path, params=bad).status_code for bad in ({"where": "skew=1"}, {"layout": "x"})] == [422] * 2

    project.flowq("export", project.id, "--mark", "picked", "--zip", "command.zip")
    (handle := farm.client.job(project.id)).archive(project.folder / "client.zip", mark="picked")
    handle.download(project.folder / "client", where={"sku": "b"})

    async def save():
        async with flowq.AsyncClient(farm.url, TOKEN) as client:
            await (job := await client.job(project.id)).archive(project.folder / "async.zip", search="hill b")
            await job.download(project.folder / "async", mark="picked")

    asyncio.run(save())
    assert [listed(project.folder / f"{name}.zip") for name in ("command", "client", "async")] == [[B]] * 3
    assert [list(project.files(name)) for name in ("client", "async")] == [[B]] * 2
    assert not (project.folder / "out-picked").exists()


def test_the_command_says_when_an_archive_lacks_a_lost_image(project):
    project.generate()
    (blob,) = (project.farm.folder / "home").rglob(f"{project.lines()[B]['sha256']}*")
    blob.unlink()
    assert "lacks 1 of the images" in project.flowq("export", project.id, "--zip", "all.zip", status=2)
    with zipfile.ZipFile(project.folder / "all.zip") as archive:
        assert archive.read("MISSING.txt").startswith(f"{B}\n".encode()) and B not in archive.namelist()
