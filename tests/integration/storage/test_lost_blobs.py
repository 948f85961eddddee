"""A new run makes again what the store has lost, and nothing else."""

import PIL.Image
import pytest

import flowq
from faults.rig import Job
from flowq.client.folder import OutputFolder
from flowq.store import references

from .rig import cached, drawing, drawn, whole_images


@pytest.fixture(autouse=True)
def _small_pages(monkeypatch):
    monkeypatch.setattr(references, "_PAGE", 2)


def cut_short(path):
    path.write_bytes(path.read_bytes()[:20])


def made_by(job, node):
    return {event["key"][0]: event["outputs"]["output"]["sha256"] for event in job.generations(node)}


def resumed(job):
    warnings = job.farm.api.resume(job.id).warnings
    return job.farm.wait(job.id).status, " ".join(warnings)


@pytest.mark.slow
def test_lost_and_cut_images_of_a_completed_job_are_found_told_of_and_drawn_again(farm):
    job = Job(farm, drawing(range(1000, 1006)), job_id="night")
    job.end()
    images = whole_images(farm, job.id)
    farm.blob(images[1]).unlink()
    cut_short(farm.blob(images[4]))
    for env in ({}, farm.remote):
        said = farm.flowq("export", "night", "--out", "out", status=1, env=env).stderr
        assert "lacks 2 of the images" in said and "`flowq resume night`" in said
        assert len(list((farm.folder / "out/images").iterdir())) == 4
    found = farm.flowq("doctor", "--blobs", status=1, env=farm.remote).stdout
    assert "The job night has lost 2 of its blobs. To make them again, run `flowq resume night`." in found
    assert "lost 2 of" in farm.flowq("resume", "night", "--out", "out", env=farm.remote).stderr
    assert job.repeated("draw") == {1: 2, 4: 2}
    assert [line["sha256"] for line in farm.lines("out/manifest.jsonl")] == whole_images(farm, job.id) == images
    assert [flowq.Image.from_file(path).sha256 for path in sorted((farm.folder / "out/images").iterdir())] == images
    assert not [finding for finding in farm.api.diagnose(blobs=True) if "night" in finding.text]
    assert (resumed(job), job.repeated("draw")) == (("completed", ""), {1: 2, 4: 2})


def test_a_blob_that_is_cut_short_is_no_cache_hit_and_is_replaced(farm):
    images = whole_images(farm, farm.run(cached([1100, 1101])).id)
    cut_short(farm.blob(images[0]))
    (job := Job(farm, cached([1100, 1101]))).end()
    assert (drawn(job), whole_images(farm, job.id)) == ([0], images)


def test_a_generator_with_a_lost_frame_runs_again_and_what_follows_it_does_not(farm):
    flow = flowq.Workflow()
    flow.add("stored.Finish", id="finish", image=flow.add("stored.Pages", id="pages", number=flow.each([1200, 1201])))
    job = Job(farm, flow)
    farm.wait(job.id)
    images = whole_images(farm, job.id)
    farm.blob([asset for asset in farm.api.manifest(job.id) if asset["node"] == "pages"][4]["sha256"]).unlink()
    assert resumed(job)[0] == "completed"
    assert (job.executions("pages"), len(job.lines("finish"))) == ({0: 1, 1: 2}, 6)
    assert whole_images(farm, job.id) == images


def test_an_intermediate_image_is_made_again_only_for_work_that_needs_it(farm):
    flow = flowq.Workflow()
    sketch = flow.add("stored.Sketch", id="sketch", number=flow.each(range(1300, 1304)))
    flow.add("stored.Finish", id="finish", image=sketch, fails_on=1)
    job = Job(farm, flow)
    assert job.end().failures == 1
    sketches, finished = made_by(job, "sketch"), made_by(job, "finish")
    for sha256 in (sketches[0], sketches[1], sketches[2], finished[2]):
        farm.blob(sha256).unlink()
    job.open_gate()
    assert resumed(job)[0] == "completed"
    assert job.repeated("sketch") == job.repeated("finish") == {1: 2, 2: 2}
    assert len(whole_images(farm, job.id)) == 4


def test_an_image_that_only_a_result_saved_is_drawn_again_and_listed_once(farm):
    flow = flowq.Workflow()
    flow.output("all", flow.collect(flow.add("stored.Sketch", id="sketch", number=flow.each(range(1400, 1403)))))
    (job := Job(farm, flow)).end()
    images = whole_images(farm, job.id)
    farm.blob(images[2]).unlink()
    assert resumed(job)[0] == "completed"
    assert (job.repeated("sketch"), whole_images(farm, job.id)) == ({2: 2}, images)


def test_a_lost_input_is_named_and_the_same_submission_stores_it_again(farm, tmp_path):
    for number, name in enumerate(("harbour.png", "hill.png")):
        PIL.Image.new("RGB", (8, 8), (number, 77, 0)).save(tmp_path / name)
    flow = flowq.Workflow()
    photos = flow.add("nodetool.image.LoadImageFolder", folder=str(tmp_path))
    flow.add("stored.Finish", id="finish", image=photos["image"], fails_on=1)
    (job := Job(farm, flow)).end()
    cut_short(farm.blob(flowq.Image.from_file(tmp_path / "hill.png").sha256))
    job.open_gate()
    (found,) = (finding.text for finding in farm.api.diagnose(blobs=True) if job.id in finding.text)
    assert "hill.png" in found and "harbour" not in found and f"--job-id {job.id}" in found
    assert resumed(job) == ("failed", found)
    assert 'hill.png" is lost' in job.failures()[0]["error"]
    assert farm.run(flow, job_id=job.id).status == "completed"
    assert job.executions("finish")[0] == 1


def test_the_only_copy_of_an_image_stays_in_the_output_folder_until_it_is_drawn_again(farm, tmp_path):
    def export():
        (folder := OutputFolder(tmp_path)).open(farm.api, stopped := farm.wait(job.id))
        folder.finish(farm.api, stopped)
        return len(list((tmp_path / "images").iterdir()))

    (job := Job(farm, drawing([1500, 1501], held_from=1501))).open_gate()
    assert export() == 2
    farm.blob(whole_images(farm, job.id)[1]).unlink()
    (farm.folder / f"{job.id}.gate").unlink()
    farm.api.resume(job.id)
    job.running(1, times=2, what="draw")
    farm.api.stop(job.id, "cancel")
    assert export() == 2
