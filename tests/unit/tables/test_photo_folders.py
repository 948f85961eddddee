import io
import json
import os
import random

import PIL.Image
import pytest

from flowq import FlowqError, Image, Workflow
from flowq.graph.builder import graph_of
from flowq.pinning.files import LocalFiles
from flowq.pinning.workflows import prepare
from flowq.sdk.registry import LocalDescriptors
from simulator import simulate


def photo(format="jpeg", **options):
    file = io.BytesIO()
    PIL.Image.frombytes("RGB", (32, 16), random.Random(0).randbytes(32 * 16 * 3)).save(file, format, **options)
    return file.getvalue()


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def fill(*names, **contents):
        for name, content in (dict.fromkeys(names, photo()) | contents).items():
            (path := tmp_path / "photos" / name).parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content)
        return tmp_path / "photos"

    return fill


def pipeline(**settings):
    workflow = Workflow()
    where = workflow.add("nodetool.input.FolderPathInput", name="folder", value="./photos")
    loaded = workflow.add("nodetool.image.LoadImageFolder", id="load", folder=where, **settings)
    workflow.output("path", loaded["path"])
    workflow.output("image", workflow.add("nodetool.image.Scale", id="scale", image=loaded["image"], scale=0.5))
    return workflow


def paths(**settings):
    return [path.removeprefix("photos/") for path in simulate(pipeline(**settings)).values("path")]


def test_a_folder_is_read_in_sorted_order_whatever_the_case_of_its_extensions(folder):
    folder("b.JPG", "c.Jpeg", "a é.png", "notes.txt", "._b.JPG", "sub/d.jpg", "e.jpg/inner.jpg")
    assert paths() == ["a é.png", "b.JPG", "c.Jpeg"]


def test_subfolders_extensions_and_a_pattern_choose_the_files(folder):
    folder("z.jpg", "a/IMG_2.JPG", "a/b/img_1.png", "a.jpg", ".cache/img_3.jpg")
    assert paths(include_subdirectories=True) == ["a/IMG_2.JPG", "a/b/img_1.png", "a.jpg", "z.jpg"]
    assert paths(include_subdirectories=True, pattern="img_*") == ["a/IMG_2.JPG", "a/b/img_1.png"]
    assert paths(include_subdirectories=True, extensions=["PNG"]) == ["a/b/img_1.png"]


def test_a_photo_taken_sideways_arrives_upright_and_under_its_name(folder):
    exif = PIL.Image.Exif()
    exif[0x0112] = 6
    folder(**{"tall.jpg": photo(exif=exif)})
    [image] = simulate(pipeline()).values("image")
    assert (image.to_pil().size, image.metadata["name"]) == ((8, 16), "tall")


@pytest.mark.parametrize(
    "content", [b"", b"<html>", photo()[:30], photo()[:-99], photo("png")[:-99], photo("webp")[:-99]], ids=range(6)
)
def test_a_corrupt_photo_fails_alone_by_name_on_every_output(folder, content):
    folder("a.jpg", "c.jpg", **{"b.jpg": content})
    job = simulate(pipeline())
    [(node, key, error)] = job.failures
    assert (node, key, error.split()[0]) == ("load", (1,), "photos/b.jpg")
    assert [key for key, _ in job.results["image"]] == [key for key, _ in job.results["path"]] == [(0,), (2,)]


def test_damage_that_only_decoding_shows_also_names_the_file(folder):
    whole = photo("png")
    folder("a.png", **{"b.png": whole[:60] + bytes(200) + whole[260:]})
    [(node, key, error)] = simulate(pipeline()).failures
    assert (node, key) == ("scale", (1,)) and error.startswith("photos/b.png is damaged")


def test_a_photo_with_a_video_after_its_end_is_not_corrupt(folder):
    folder(**{"motion.jpg": photo() + b"ftypmp42" * 50})
    assert len(simulate(pipeline()).values("image")) == 1


def test_a_dead_link_or_a_pipe_fails_alone(folder):
    root = folder("a.jpg")
    (root / "b.jpg").symlink_to("nowhere")
    os.mkfifo(root / "c.jpg")
    job = simulate(pipeline())
    assert ([key for _, key, _ in job.failures], job.values("path")) == ([(1,), (2,)], ["photos/a.jpg"])


def test_a_workflow_holds_one_listing_and_a_resumed_job_sees_the_same_files(folder):
    root = folder(*(f"{number}.jpg" for number in range(300)))
    files = LocalFiles()
    graph, _ = prepare(graph_of(pipeline()), {}, LocalDescriptors(), files)
    assert len(json.dumps(graph.document())) < 2000
    (root / "late.jpg").write_bytes(photo())
    again, _ = prepare(graph, {}, LocalDescriptors(), LocalFiles(roots=[], stored=files))
    assert again == graph


def test_a_served_farm_reads_nothing_outside_its_roots_even_through_a_link(folder, tmp_path):
    root = folder("a.jpg")
    (secret := tmp_path / "secret.png").write_bytes(photo("png"))
    (root / "b.png").symlink_to(secret)
    files = LocalFiles(roots=[root])
    prepare(graph_of(pipeline()), {"folder": "."}, LocalDescriptors(), files)
    assert [path.name for path in files.pending.values() if not isinstance(path, bytes)] == ["a.jpg"]
    with pytest.raises(FlowqError, match="not in a folder that this farm may read"):
        prepare(graph_of(pipeline()), {"folder": ".."}, LocalDescriptors(), files)


@pytest.mark.parametrize(
    ("value", "fault"),
    [("photo", 'Did you mean "photos"'), ("photos/sub/a.jpg", "not a folder"), ("photos", "include_subdirectories")],
)
def test_a_folder_with_nothing_to_read_is_refused(folder, value, fault):
    folder("sub/a.jpg")
    with pytest.raises(FlowqError, match=fault):
        simulate(pipeline(), {"folder": value})


def test_one_file_is_pinned_or_refused_by_name(folder):
    folder("a.jpg", **{"b.jpg": b"nonsense"})
    workflow = Workflow()
    workflow.output("image", workflow.add("nodetool.image.LoadImageFile", path=workflow.input("path", type=str)))
    assert simulate(workflow, {"path": "photos/a.jpg"}).values("image")[0].to_bytes() == photo()
    with pytest.raises(FlowqError, match=r"photos/b\.jpg is not an image"):
        simulate(workflow, {"path": "photos/b.jpg"})


def test_a_path_that_is_only_known_while_the_job_runs_is_refused(folder):
    folder("a.jpg")
    workflow = Workflow()
    workflow.add("nodetool.image.LoadImageFile", path=workflow.each(["photos/a.jpg"]))
    with pytest.raises(FlowqError, match="connect an input or a constant"):
        simulate(workflow)


def test_an_asset_folder_works_as_a_path_and_is_refused_as_an_asset_id(folder):
    folder("a.jpg")
    workflow = Workflow()
    workflow.output("name", workflow.add("nodetool.image.LoadImageAssets", folder=workflow.input("folder"))["name"])
    assert simulate(workflow, {"folder": "photos"}).values("name") == ["a.jpg"]
    with pytest.raises(FlowqError, match="asset library"):
        simulate(workflow, {"folder": {"type": "folder", "asset_id": "7"}})


def test_an_image_parameter_keeps_its_bytes_and_name_and_a_bad_one_is_refused_by_both_names(folder):
    exif = PIL.Image.Exif()
    exif[0x0112] = 8
    folder(**{"tall.jpg": photo(exif=exif), "cut.jpg": photo()[:-99]})
    workflow = Workflow()
    workflow.output("image", workflow.input("photo", type=Image))
    [image] = simulate(workflow, {"photo": "photos/tall.jpg"}).values("image")
    assert (image.to_bytes(), image.to_pil().size, image.metadata["name"]) == (photo(exif=exif), (16, 32), "tall")
    with pytest.raises(FlowqError, match=r"--param photo: cut\.jpg is damaged"):
        simulate(workflow, {"photo": "photos/cut.jpg"})


def test_a_saved_path_starts_beside_the_workflow_and_a_given_one_at_the_working_folder(folder, tmp_path):
    folder("mine.jpg", "photos/theirs.jpg")
    pipeline().save(tmp_path / "photos" / "workflow.json")
    workflow = Workflow.load("photos/workflow.json")
    assert simulate(workflow).values("path") == ["photos/theirs.jpg"]
    assert simulate(workflow, {"folder": "photos"}).values("path") == ["photos/mine.jpg"]


def test_a_redrawn_photo_keeps_its_name(folder):
    folder("a.jpg")
    workflow = Workflow()
    loaded = workflow.add("nodetool.image.LoadImageFolder", folder="photos")
    workflow.output("image", workflow.add("nodetool.image.ImageToImage", model="procedural", image=loaded["image"]))
    [image] = simulate(workflow).values("image")
    assert (image.metadata["name"], image.metadata["source"]) == ("a", "photos/a.jpg")
