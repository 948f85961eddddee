"""Parameters, and the files that a workflow names, as they are fixed at submission."""

import base64
import io
from pathlib import Path

import PIL.Image
import pytest

import flowq
from flowq.graph.builder import graph_of
from flowq.graph.parameters import UntypedParam
from flowq.pinning.files import LocalFiles
from flowq.pinning.workflows import prepare
from flowq.sdk.registry import LocalDescriptors
from flowq.testing.runtime import MemoryBlobs
from simulator import simulate
from small_nodes import problems


def taking(node_type, **saved):
    flow = flowq.Workflow()
    flow.output("out", flow.add(node_type, id="given", name="x", **saved))
    return flow


def png(colour="red"):
    return flowq.Image.from_pil(PIL.Image.new("RGB", (4, 2), colour)).to_bytes()


@pytest.fixture
def photo(tmp_path):
    (path := tmp_path / "my photo.png").write_bytes(png())
    return path


@pytest.mark.parametrize(
    ("node_type", "text", "value"),
    [
        ("nodetool.input.StringInput", "007", "007"),
        ("nodetool.input.StringInput", '["a"]', '["a"]'),
        ("nodetool.input.IntegerInput", "12", 12),
        ("nodetool.input.FloatInput", "2", 2.0),
        ("nodetool.input.BooleanInput", "false", False),
        ("nodetool.input.StringListInput", '["a", "b"]', ["a", "b"]),
        ("nodetool.input.StringListInput", "42", ["42"]),
        ("flowq.input.Value", '{"a": null}', {"a": None}),
        ("flowq.input.Value", "a cat", "a cat"),
    ],
)
def test_text_from_the_command_line_is_read_as_its_inputs_type(node_type, text, value):
    [given] = simulate(taking(node_type), {"x": UntypedParam(text)}).values("out")
    assert (given, type(given)) == (value, type(value))


def test_a_jobs_parameter_beats_the_files_which_beats_the_default():
    graph = graph_of(taking("nodetool.input.IntegerInput", value=1)).document()
    assert simulate(graph).values("out") == [1]
    assert simulate({"graph": graph, "params": {"x": 2}}).values("out") == [2]
    assert simulate({"graph": graph, "params": {"x": 2}}, {"given": 0}).values("out") == [0]


def test_missing_unknown_and_mistyped_parameters_are_refused_together():
    flow = flowq.Workflow()
    flow.input("prompt", type=str)
    flow.input("steps", 20)
    missing, unknown, mistyped = problems(flow, {"promt": "a", "steps": UntypedParam("many")})
    assert missing == 'The input "prompt" has no value. Give one with --param prompt=VALUE.'
    assert unknown == 'The workflow has no input "promt" (it has: prompt, steps). Did you mean "prompt"?'
    assert mistyped.startswith('Node "steps"') and "valid integer" in mistyped


def test_an_image_parameter_that_is_left_out_is_one_problem():
    assert len(problems(taking("nodetool.input.ImageInput"))) == 1


ENCODED = base64.b64encode(png()).decode()


@pytest.mark.parametrize(
    "spell",
    [
        str,
        Path,
        Path.as_uri,
        flowq.Image.from_file,
        lambda path: {"type": "image", "uri": path.as_uri()},
        lambda _: f"data:image/png;base64,{ENCODED}",
        lambda _: {"type": "image", "data": ENCODED},
        lambda _: {"type": "image", "data": png()},
    ],
)
def test_an_image_may_be_a_path_a_uri_or_its_content(photo, spell):
    [image] = simulate(taking("nodetool.input.ImageInput"), {"x": spell(photo)}).values("out")
    assert (image.to_bytes(), image.width, image.height) == (png(), 4, 2)


def test_a_parameter_may_be_any_value_that_can_travel():
    flow = taking("flowq.input.Value")
    assert simulate(flow, {"x": {"range": range(2), "path": Path("a")}}).values("out") == [
        {"range": [0, 1], "path": "a"}
    ]
    assert problems(flow, {"x": {1}})[0].startswith('The parameter "x": A set cannot travel')


def test_a_list_of_images_skips_unset_entries_and_takes_a_lone_path(photo):
    flow = taking("nodetool.input.ImageListInput")
    assert len(simulate(flow, {"x": [str(photo), {"type": "image", "uri": ""}, str(photo)]}).values("out")[0]) == 2
    assert len(simulate(flow, {"x": UntypedParam(str(photo))}).values("out")[0]) == 1


@flowq.node("pinning.Size")
def size(image: PIL.Image.Image):
    return image.size


def test_a_turned_photo_keeps_its_bytes_and_reaches_nodes_upright(tmp_path):
    exif, encoded = PIL.Image.Exif(), io.BytesIO()
    exif[0x0112] = 6
    PIL.Image.new("RGB", (4, 2)).save(encoded, "jpeg", exif=exif)
    (tmp_path / "turned.jpg").write_bytes(encoded.getvalue())
    flow = flowq.Workflow()
    flow.output("photo", image := flow.input("photo", str(tmp_path / "turned.jpg"), type=flowq.Image))
    flow.add(size, image=image)
    run = simulate(flow)
    assert run.values("size") == [[2, 4]]
    assert (run.values("photo")[0].to_bytes(), run.values("photo")[0].width) == (encoded.getvalue(), 2)


def test_a_relative_path_starts_beside_the_workflow_and_then_in_the_working_folder(tmp_path, monkeypatch):
    (saved := tmp_path / "saved").mkdir()
    monkeypatch.chdir(tmp_path)
    taking("nodetool.input.ImageInput", value="a.png").save(saved / "w.json")
    for folder, colour in [(tmp_path, "blue"), (saved, "green")]:
        (folder / "a.png").write_bytes(png(colour))
        assert simulate(flowq.Workflow.load(saved / "w.json")).values("out")[0].to_bytes() == png(colour)


@pytest.mark.parametrize(
    ("value", "fault"),
    [
        ("{folder}/my foto.png", 'does not exist. Did you mean "my photo.png"?'),
        ("{folder}/notes.png", "notes.png is not an image"),
        ("{folder}", "cannot be read: Is a directory"),
        ("a\0b", "is not a path"),
        ("", "names no file. Give one with --param x=PATH"),
        ("data:image/png;base64,abcde", "not valid base64"),
        ("https://example.invalid/a.png", "flowq fetches nothing. Save the file"),
    ],
)
def test_an_image_that_cannot_be_had_is_refused_with_the_remedy(photo, value, fault):
    (photo.parent / "notes.png").write_text("not pixels")
    [problem] = problems(taking("nodetool.input.ImageInput"), {"x": value.format(folder=photo.parent)})
    assert fault in problem


def prepared(path, files):
    return prepare(graph_of(taking("nodetool.input.ImageInput")), {"x": str(path)}, LocalDescriptors(), files)[0]


def test_a_pinned_workflow_needs_only_the_blob_store_from_then_on(photo):
    blobs = MemoryBlobs()
    graph = prepared(photo, files := LocalFiles())
    files.upload(blobs)
    photo.unlink()
    again, _ = prepare(graph, {}, LocalDescriptors(), LocalFiles(roots=[], stored=blobs))
    assert again == graph
    assert list(blobs.content.values()) == [png()]


def test_a_new_parameter_replaces_the_file_that_was_pinned_for_the_old_one(photo):
    flow = flowq.Workflow()
    folder = flow.add("nodetool.constant.String", value=flow.input("folder", type=str))
    flow.output("out", flow.add("nodetool.image.LoadImageFolder", folder=folder)["image"])
    flow.output("out", flow.input("x", type=flowq.Image))
    params = {"x": photo, "folder": photo.parent}
    graph, _ = prepare(graph_of(flow), params, LocalDescriptors(), LocalFiles())
    (other := photo.parent / "other").mkdir()
    (other / "a.png").write_bytes(png("blue"))
    images = simulate(graph, {"x": other / "a.png", "folder": other}).values("out")
    assert [image.to_bytes() for image in images] == [png("blue")] * 2


def test_one_farms_result_can_be_a_parameter_on_another(photo):
    flow = taking("nodetool.input.ImageInput")
    [result] = simulate(flow, {"x": photo}).values("out")
    assert simulate(flow, {"x": result}).values("out")[0].to_bytes() == png()


def test_a_file_that_changes_between_its_check_and_its_upload_is_refused(photo):
    prepared(photo, files := LocalFiles())
    photo.write_bytes(png("blue"))
    with pytest.raises(flowq.FlowqError, match="changed while the job was being submitted"):
        files.upload(MemoryBlobs())


@pytest.fixture
def root(photo):
    (root := photo.parent / "my").mkdir()
    (root / "inside.png").write_bytes(png())
    (root / "near.png").symlink_to(root / "inside.png")
    (root / "far.png").symlink_to(photo)
    (root / "up").symlink_to(photo.parent)
    return root


@pytest.mark.parametrize("path", ["inside.png", "near.png", "{root}/inside.png"])
def test_with_roots_a_path_inside_them_is_read(root, path):
    prepared(path.format(root=root), files := LocalFiles(roots=[root]))
    assert len(files.pending) == 1


@pytest.mark.parametrize(
    "path", ["../my photo.png", "{root} photo.png", "file://{root}%20photo.png", "far.png", "up/my photo.png", "../no"]
)
def test_with_roots_a_path_outside_them_is_refused_whether_or_not_it_exists(root, path):
    with pytest.raises(flowq.FlowqError, match="not in a folder that this farm may read"):
        prepared(path.format(root=root), LocalFiles(roots=[root]))


def test_a_refusal_does_not_wait_for_a_folder_to_be_hashed(photo):
    flow = flowq.Workflow()
    flow.add("nodetool.image.LoadImageFolder", folder=str(photo.parent))
    prepare(graph_of(flow), {}, LocalDescriptors(), files := LocalFiles())
    assert files.pending
    flow.add("acme.Missing")
    with pytest.raises(flowq.FlowqError, match="unknown node type"):
        prepare(graph_of(flow), {}, LocalDescriptors(), files := LocalFiles())
    assert not files.pending


@pytest.mark.parametrize(
    ("node_type", "saved", "said"),
    [
        ("nodetool.constant.Image", {"value": "file://["}, "not a file's URI"),
        ("flowq.table.Request", {"row": {}, "axes": 3}, "An axis is 3"),
    ],
)
def test_a_malformed_uri_or_axis_is_named(node_type, saved, said):
    flow = flowq.Workflow()
    flow.add(node_type, **saved)
    with pytest.raises(flowq.FlowqError, match=said):
        prepare(graph_of(flow), {}, LocalDescriptors(), LocalFiles())
