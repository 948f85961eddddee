import PIL.Image
import pytest

import flowq
from commands import Terminal
from photo_files import PHOTOS, looks_like
from servers import wait_for


@pytest.mark.slow
def test_heic_photos_wait_for_a_worker_with_the_extra_and_cost_no_retry(make_farm, tmp_path):
    for name in ("alpha.heic", "turned.heic", "turned.jpg"):
        (tmp_path / name).write_bytes(PHOTOS[name].content)
    (tmp_path / "site").mkdir()
    (tmp_path / "site/sitecustomize.py").write_text("import sys; sys.modules.update(pi_heif=None, pillow_heif=None)")
    farm, flow = make_farm(), flowq.Workflow()
    photo = flow.add("nodetool.image.LoadImageFolder", folder=str(tmp_path))["image"]
    flow.output("same", flow.add("nodetool.image.ImageToImage", model="procedural", image=photo, strength=0))
    farm.coordinator()
    farm.worker("--name", "plain", env={"PYTHONPATH": f"{tmp_path / 'site'}:{farm.env.get('PYTHONPATH', '')}"})
    job_id = farm.submit(flow)

    def reasons():
        return (job := farm.api.job(job_id)).assets == 1 and job.progress.waiting_for

    assert wait_for(reasons, 120, farm.logs) == [
        "a slot that reads HEIC photos. Its worker needs flowq's heic extra. "
        "In flowq's folder, run: pip install '.[heic]', and restart it."
    ]
    farm.worker("--name", "complete")
    assert farm.wait(job_id).status == "completed"
    for event in farm.events(job_id, "generation_complete"):
        made = flowq.Image(event["outputs"]["output"], farm.api.blobs)
        name = made.metadata["source"].rpartition("/")[2]
        assert event["attempt"] == 1 and event["worker"].startswith("complete" if "heic" in name else "plain")
        assert looks_like(made.to_pil(), PHOTOS[name])


def test_every_kind_of_photo_is_redrawn_from_a_folder_on_a_remote_farm(served, tmp_path):
    (tmp_path / "photos").mkdir()
    for name, photo in PHOTOS.items():
        (tmp_path / "photos" / name).write_bytes(photo.content)
    terminal = Terminal(tmp_path, served, remote=True)
    terminal.flowq("generate", "photos", "--prompt", "ink", "--model", "procedural", "--strength", 0, "--out", "out")
    lines = {line["source"]: line for line in terminal.manifest("out")}
    assert lines.keys() == PHOTOS.keys() and lines["फ़ोटो दिल्ली.jpg"]["file"].endswith("--फ़ोटो_दिल्ली.png")
    for name, line in lines.items():
        with PIL.Image.open(tmp_path / "out" / line["file"]) as made:
            assert made.size == PHOTOS[name].size and looks_like(made, PHOTOS[name]), name
