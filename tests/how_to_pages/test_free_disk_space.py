import pytest

from servers import wait_for


def test_pruning_empties_the_store_and_leaves_the_output_folder(how_to):
    page = how_to("free-disk-space", own_farm=True)

    def stored():
        return {file.name.partition(".")[0] for file in (page.folder / ".flowq/blobs").rglob("*")}

    status = page.run(until="flowq status")[-1]
    assert "Stored: " in status.out.splitlines()[-1]
    assert "stored twice" not in page.output
    assert "name them or give --older-than" in page.flowq("prune").stderr
    images = {file: file.read_bytes() for file in (page.folder / "harbour/images").iterdir()}
    hashes = {line["sha256"] for line in page.lines("harbour/manifest.jsonl")}
    assert len(images) == 8 and hashes <= stored()

    page.run()
    assert not hashes & stored()
    assert all(file.read_bytes() == content for file, content in images.items())
    assert page.flowq("jobs").stdout == "There are no jobs.\n"


@pytest.mark.slow
def test_prune_warns_of_images_that_were_never_exported(how_to, served):
    page = how_to("free-disk-space")
    drawing = ("--prompt", "a quay", "--model", "procedural", "--size", "16", "--job-id", "quay", "--out", "quay")
    warning = 'The job "quay" has {} that its output folder lacks'.format

    def draw_detached(*flags):
        page.flowq("generate", *drawing, *flags, "--detach")
        wait_for(lambda: served.api.job("quay").status == "completed")

    draw_detached("--seeds", "2", "--sheet")
    assert warning("3 images") in page.flowq("prune", "quay", "--dry-run").stderr
    page.flowq("export", "quay")
    assert "lacks" not in page.flowq("prune", "quay", "--dry-run").stderr

    draw_detached("--seeds", "3", "--update")
    assert warning("1 image") in page.flowq("prune", "quay").stderr
    assert "There is no job" in page.flowq("status", "quay", status=2).stderr
