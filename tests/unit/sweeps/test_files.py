import os
from pathlib import Path

import PIL.Image
import PIL.PngImagePlugin
import pytest

import flowq
from flowq.graph.builder import graph_of
from flowq.nodes.generation.engines import ProceduralPlugin
from flowq.pinning.files import LocalFiles
from flowq.pinning.workflows import prepare
from flowq.protocol.errors import FlowqError
from flowq.sdk.registry import LocalDescriptors
from flowq.sweeps.building import build
from flowq.testing.runtime import MemoryBlobs
from simulator import simulate

RED, BLUE, WHITE = (200, 0, 0), (0, 0, 200), (255, 255, 255)
MAPPED = "--map image=photo --map mask=hole"


def half_mask(path):
    mask = PIL.Image.new("L", (16, 16))
    mask.paste(255, (0, 0, 8, 16))
    mask.save(path)


def test_each_row_gets_its_own_files_from_beside_the_table_and_some_have_none(generate, write):
    write("shop/in/red.png", RED), write("shop/in/blue.png", BLUE), half_mask("shop/half.png")
    write("shop/t.csv", "prompt,photo,hole,s\na,in/red.png,,0\nb,,,\nc,in\\blue.png,half.png,\n")
    command = generate(f"shop/t.csv {MAPPED} --map strength=s --strength 1")
    kept, plain, inpainted = command.images()
    assert kept.to_pil().getcolors() == [(256, RED)] and kept.metadata["source"] == "in/red.png"
    assert [plain] == generate("--prompt b").images()
    assert inpainted.to_pil().crop((8, 0, 16, 16)).getcolors() == [(128, BLUE)] != inpainted.to_pil().getcolors()
    assert "No source image in 1 row" in command.said
    labels = command.each("labels")
    assert [each.get("stem") for each in labels] == ["red", None, "blue"]
    assert labels[0]["files"] == {"image": [str(Path("shop/in/red.png").absolute())]}


def test_a_control_image_and_further_images_act_on_procedural(generate, write):
    write("red.png", RED), write("blue.png", BLUE)
    table = "prompt,a,b,edges\nx,,,\nx,,,red.png\nx,,,blue.png\nx,red.png,,\nx,red.png,blue.png,\n"
    images = generate("--map image=a --map image=b --map control=edges", table).images()
    assert len({image.to_pil().tobytes() for image in images}) == 5


def test_a_folder_pairs_photos_and_captions_by_name_and_the_strength_is_swept(generate, write):
    write("in/a.png", RED, (24, 8)), write("in/b.png", BLUE), write("in/b.txt", "a bay")
    command = generate("in --prompt ink --sweep strength=0..1:0.5 --name {stem}-{strength}", size=None)
    assert [labels["output_name"] for labels in command.each("labels")] == [
        "a-0",
        "a-0.5",
        "a-1",
        "b-0",
        "b-0.5",
        "b-1",
    ]
    images = command.images()[::3]
    assert [(it.metadata["prompt"], it.to_pil().getcolors()) for it in images] == [
        ("ink", [(192, RED)]),
        ("a bay", [(256, BLUE)]),
    ]


def test_every_bad_file_is_named_before_the_job_or_else_skipped(generate, write):
    write("red.png", RED), write("text.png", "no image"), write("wide.png", WHITE, (32, 8)), os.mkfifo("pipe.png")
    rows = ["rde.png,", "text.png,", "red.png,wide.png", ",red.png", "https://example.invalid/a.png,", "pipe.png,"]
    table = "prompt,photo,hole\n" + "".join(f"a,{row}\n" for row in rows) + "good,red.png,\n"
    with pytest.raises(FlowqError) as refusal:
        generate(MAPPED, table)
    reasons = ['Did you mean "red.png"', "is not an image", "32x8", "no image", "fetches nothing", "not an ordinary"]
    for row, (problem, reason) in enumerate(zip(refusal.value.problems, reasons, strict=True), 1):
        assert f"row {row} " in problem and reason in problem
    command = generate(f"{MAPPED} --skip-bad-rows --name {{stem}}", table)
    assert command.each("row") == [7] and "skipped 6 rows" in command.said


def test_a_cameras_photo_without_a_size_is_warned_of(generate, write):
    write("in/a.jpg", RED, (2600, 1800))
    assert "2600x1800 in row 1. Give --size" in generate("in --prompt a", size=None).said
    assert "Give --size" not in generate("in --prompt a").said


def test_an_engine_input_that_takes_a_file_gets_the_image_from_a_column_a_flag_or_a_sweep(generate, write, monkeypatch):
    monkeypatch.setattr(ProceduralPlugin, "takes", (*ProceduralPlugin.takes, "engine_inputs"))
    monkeypatch.setattr(ProceduralPlugin, "has_input", lambda self, model, name: name.startswith("1"))
    monkeypatch.setattr(ProceduralPlugin, "file_inputs", lambda self, model, names: [n for n in names if "image" in n])
    write("shop/own.png", RED, (1, 1)), write("flag.png", RED, (2, 2)), write("x.png", RED, (3, 3))
    write("y.png", RED, (4, 4)), write("shop/t.csv", "prompt,10.image,10.note\na,own.png,own.png\nb,,\n")
    given = generate("shop/t.csv --set 10.image=flag.png --sweep 11.image=x.png,y.png").each("engine_inputs")
    assert [(it["10.image"]["width"], it["11.image"]["width"]) for it in given] == [(1, 3), (1, 4), (2, 3), (2, 4)]
    assert given[0]["10.note"] == "own.png"
    assert generate("--prompt a --set 10.image=flag.png").each("engine_inputs")[0]["10.image"]["type"] == "image"
    with pytest.raises(FlowqError, match=r"10\.image: gone\.png does not exist"):
        generate("--prompt a --set 10.image=gone.png")


def pinned(workflow, files):
    return prepare(graph_of(workflow), {}, LocalDescriptors(), files)[0]


def test_a_tables_files_are_stored_and_held_without_being_in_memory(generate, write):
    for n in range(30):
        write(f"in/{n}.png", (n, 0, 0))
    graph = pinned(build(generate("in --prompt a").sweep), files := LocalFiles())
    files.upload(blobs := MemoryBlobs())
    assert len(files.pending) == 2 and len(held := set(files.held())) == 32 and all(map(blobs.touch, held))

    prepare(graph, {}, LocalDescriptors(), served := LocalFiles(roots=[], stored=blobs))
    assert set(served.held(files.pending)) == held
    with pytest.raises(FlowqError, match="does not have the blob"):
        served.upload(MemoryBlobs())


def test_a_served_farm_reads_no_file_outside_its_roots(write, tmp_path):
    write("secret.png", RED), write("root/t.csv", "prompt,photo\na,../secret.png\n")
    workflow = flowq.Workflow()
    workflow.add("flowq.table.Rows", table="t.csv", map=["image=photo"])
    with pytest.raises(FlowqError, match=r"row 1: its image: .* is not in a folder that this farm may read"):
        pinned(workflow, LocalFiles(roots=[tmp_path / "root"]))


def test_a_saved_workflow_finds_the_files_from_any_folder(generate, write, monkeypatch, tmp_path):
    write("red.png", RED)
    images = generate("--map image=photo --save-workflow else/w.json", "prompt,photo\na,red.png\n").images()
    monkeypatch.chdir(tmp_path / "else")
    assert simulate(flowq.Workflow.load("w.json")).values("image") == images


def test_many_images_are_made_again_each_from_its_own_record(generate, write):
    images = [
        *generate("--steps 3", "prompt,seed,negative\na,1,fog\nb,2,\n").images(),
        *generate("--prompt '(c:1.2) {d|e}' --syntax a1111 --steps 3 --format jpeg", size="8x24").images(),
    ]
    names = [write(f"made/{n}.{image.format}", image.to_bytes()).name for n, image in enumerate(images)]
    for given in ("made", " ".join(f"made/{name}" for name in names), "made/0.png --from made/1.png made/2.jpeg"):
        assert generate(f"--from {given}", model=None, size=None).images() == images
    changed = generate("--from made --seed 9 --format webp --name {stem}-new", model=None).inputs()
    assert {(it["seed"], it["width"], it["format"], it["num_inference_steps"]) for it in changed} == {
        (9, 16, "webp", 3)
    }
    assert changed[1]["labels"]["output_name"] == "1-new"

    write("made/photo.png", RED)
    with pytest.raises(FlowqError, match=r"(?s)photo\.png cannot be made again.*--skip-bad-rows to make the other 3"):
        generate("--from made")
    assert generate("--from made --skip-bad-rows").sweep.count == 3


def test_another_tools_image_needs_a_model_and_says_what_is_lost(generate):
    text = PIL.PngImagePlugin.PngInfo()
    settings = "Steps: 12, CFG scale: 5, Seed: 9, Size: 24x8, Model: dream, Hires upscale: 2"
    text.add_text("parameters", f"a snail\nNegative prompt: blurry\n{settings}")
    PIL.Image.new("RGB", (8, 8)).save("a.png", pnginfo=text)
    with pytest.raises(FlowqError, match=r'with "dream".*as --model'):
        generate("--from a.png", model=None)
    command = generate("--from a.png", size=None)
    expected = {"prompt": "a snail", "negative_prompt": "blurry", "steps": 12, "guidance": 5, "seed": 9, "width": 24}
    assert command.images()[0].metadata.items() >= expected.items() and "Hires upscale" in command.said


@pytest.mark.parametrize("changed", ["in/a.txt", "in/a.png"])
def test_a_folder_with_an_edited_caption_or_photo_is_another_workflow(generate, write, changed):
    def decisive():
        """A job is continued although `converted` differs, which an earlier flowq wrote in another way."""
        rows = pinned(build(generate("in").sweep), LocalFiles()).nodes[0].pinned
        return {name: value for name, value in rows.items() if name != "converted"}

    write("in/a.png", RED), write("in/a.txt", "a fox")
    before = decisive()
    assert decisive() == before
    write(changed, "a heron" if changed.endswith("txt") else BLUE)
    assert decisive() != before


def test_rows_with_nothing_to_read_are_refused_at_submission():
    (workflow := flowq.Workflow()).add("flowq.table.Rows")
    with pytest.raises(FlowqError, match='Give a file as "table"'):
        pinned(workflow, LocalFiles())
