"""`flowq generate --dry-run` with a ComfyUI workflow, and what of the first release's still holds."""

import json

import PIL.Image
import pytest

import flowq
from comfyui_graphs import Sent, inpainting, model_in, node, plain, sampler, saving, switched, two_passes
from flowq.graph.builder import graph_of
from flowq.nodes.generation.engines import engine_of
from flowq.pinning.files import LocalFiles
from flowq.pinning.workflows import prepare
from flowq.sdk.registry import definitions
from flowq.sweeps.building import build
from flowq.sweeps.describing import first_items, summary
from flowq.sweeps.options import SweepOptions
from flowq.sweeps.sweep import Sweep

REGIONS = plain(
    sky=node("CLIPTextEncode", text="a red sky", clip="@load:1"),
    both=node("ConditioningCombine", conditioning_1="@yes", conditioning_2="@sky"),
    draw=sampler(positive="@both"),
)
PRESET = plain(size=node("Preset Latent", dimensions="square", batch_size=1), draw=sampler(negative="@yes"))


@pytest.fixture
def sweep(tmp_path):
    def checked(graph, table="prompt\na fox\n", **options):
        (tmp_path / "flow.json").write_text(json.dumps(graph))
        (tmp_path / "rows.csv").write_text(table)
        return Sweep(SweepOptions(table=tmp_path / "rows.csv", models=(f"comfyui:{tmp_path}/flow.json",), **options))

    return checked


def sent(sweep, *places):
    graphs = [item["graph"] for item in first_items(sweep, in_full=True)]
    return [[graph[place.split(".")[0]]["inputs"][place.split(".")[1]] for place in places] for graph in graphs]


def test_an_input_varies_by_column_flag_or_sweep_with_its_own_type(sweep):
    table = "prompt,Sampler v1.5.cfg,no.text,meta.seed\na fox,2.50,007,1\nan owl,,1.50,2\n"
    checked = sweep(plain(), table, engine_inputs=("draw.denoise=1.0",), sweeps=("Checkpoint.ckpt_name=None,1e3",))
    assert sent(checked, "yes.text", "draw.cfg", "no.text", "load.ckpt_name") == [
        ["a fox", 2.5, "007", "None"],
        ["a fox", 2.5, "007", "1e3"],
        ["an owl", 6, "1.50", "None"],
        ["an owl", 6, "1.50", "1e3"],
    ]
    assert checked.survey.unused == ["meta.seed"]


def test_a_loaders_file_is_found_beside_the_table(sweep, tmp_path):
    for name in ("red", "blue"):
        PIL.Image.new("RGBA", (16, 16), name).save(tmp_path / f"{name}.png")
    (red,), (blue,) = sent(sweep(inpainting(), "prompt,photo.image\na,red.png\nb,blue.png\n"), "photo.image")
    assert red != blue
    assert red.startswith("flowq/")
    with pytest.raises(flowq.FlowqError, match=r"row 1.*green\.png does not exist"):
        sweep(inpainting(), "prompt,photo.image\na,green.png\n")


def test_a_generators_own_engine_input_names_a_file_beside_its_workflow(tmp_path):
    PIL.Image.new("RGB", (16, 8)).save(tmp_path / "photo.png")
    files, pin = LocalFiles(tmp_path), definitions["nodetool.image.TextToImage"].pin
    given = {"photo.image": "photo.png", "no.text": "photo.png"}
    pinned = pin({"model": model_in(tmp_path, inpainting()), "engine_inputs": given}, files)["engine_inputs"]
    assert (pinned["photo.image"]["width"], pinned["no.text"]) == (16, "photo.png")
    assert files.touch(pinned["photo.image"]["sha256"])


def test_the_command_says_where_each_setting_goes(sweep):
    lines = "\n".join(summary(sweep(two_passes(), "prompt,draw.cfg\na,2\n", settings={"size": "64x128"}))).splitlines()
    assert {
        "  prompt -> yes.text",
        "  seed -> draw.seed, fix.seed",
        "  width -> size.width, and in proportion larger.width",
        "  steps -> draw.steps (left at 20)",
        "  draw.cfg varies",
        "  It keeps what final (SaveImage) saves.",
    } <= set(lines)


@pytest.mark.parametrize(
    ("graph", "table", "options", "reason"),
    [
        (PRESET, "prompt\na\n", {"settings": {"size": "64x64"}}, r"^The ComfyUI .*The size has no place"),
        (PRESET, "prompt,size\na,\nb,64x64\n", {}, "row 2.*The size has no place"),
        (PRESET, "prompt\na\n", {"sweeps": ("size=64x64,32x32",)}, "The size has no place"),
        (PRESET, "prompt,negative\na,\nb,rain\n", {}, 'row 2.*"negative_prompt" has no place'),
        (plain(), "prompt,draw.steps\na,2\nb,3\nc,2.5\n", {}, "row 3.*takes a whole number"),
        (plain(), "prompt,draw.stpes\na,2\n", {}, 'Did you mean "steps"'),
        (REGIONS, "prompt,seed\na,1\nb,2\n", {}, r"^The ComfyUI [^\n]*--set 'sky\.text=\{prompt\}'[^\n]*$"),
    ],
)
def test_what_has_no_place_is_refused_before_the_job(sweep, graph, table, options, reason):
    with pytest.raises(flowq.FlowqError, match=reason):
        sweep(graph, table, **options)


@pytest.mark.parametrize(
    ("graph", "table", "options", "texts"),
    [
        (PRESET, "prompt\na fox\n", {}, ["a fox"]),
        (REGIONS, "prompt\na fox\n", {"engine_inputs": ("yes.text={prompt} at dusk",)}, ["a fox at dusk"]),
        (REGIONS, "yes.text\na fox\n", {}, ["a fox"]),
    ],
)
def test_a_workflow_with_no_place_for_what_is_not_given_is_submitted(sweep, graph, table, options, texts):
    checked = sweep(graph, table, **options)
    descriptors = {name: each.descriptor for name, each in definitions.items()}
    prepare(graph_of(build(checked)), {}, descriptors, LocalFiles())
    assert sent(checked, "yes.text") == [texts]


def test_the_stored_model_is_what_the_first_release_stored(tmp_path):
    places = {"prompt": ["yes.text"], "negative_prompt": ["no.text"], "seed": ["fix.seed", "draw.seed"]}
    places |= {"width": ["size.width"], "height": ["size.height"], "steps": ["draw.steps"]}
    places |= {"guidance": ["fix.cfg", "draw.cfg"], "scheduler": ["draw.sampler_name"]}
    assert list(model_in(tmp_path, two_passes()).items()) == [
        ("provider", "comfyui"),
        ("id", "ink.safetensors"),
        ("name", "flow.json"),
        ("graph", two_passes()),
        ("bindings", {name: [place.split(".") for place in found] for name, found in places.items()}),
        ("output", "final"),
    ]


def test_a_stored_model_keeps_its_wrappers_bindings_and_its_one_output(tmp_path):
    graph = REGIONS | {"twin": sampler(positive="@both", cfg=9)} | saving("second", "twin")
    stored = model_in(tmp_path, {"graph": graph, "bindings": {"prompt": "sky.text", "seed": [], "output": "save"}})
    assert stored.keys() == {"provider", "id", "name", "graph", "bindings", "output"}
    bound = Sent(stored)
    assert (bound["sky.text yes.text draw.seed"], bound.used["seed"]) == (["a fox", "a grey heron", 5], None)
    assert bound.outputs == ["save"]


def test_a_binding_that_the_old_rules_would_also_give_is_still_obeyed(tmp_path):
    graph = plain(source=node("RandomInt", low=0, high=9), draw=sampler(seed="@source"))
    assert Sent(model_in(tmp_path, {"graph": graph, "bindings": {"seed": []}}))["draw.seed"] == ["source", 0]


def test_a_binding_may_name_a_switchs_own_input(tmp_path):
    model = model_in(tmp_path, {"graph": switched(), "bindings": {"steps": "steps.on_false"}})
    assert Sent(model, num_inference_steps=3)["steps.on_false draw.steps"] == [3, ["steps", 0]]


SIDE = node("PrimitiveInt", value=512)
SQUARE = plain(side=SIDE, size=node("EmptyLatentImage", width="@side", height="@side", batch_size=1))
PHOTO = {"type": "image", "sha256": "0" * 64, "size": 1, "format": "png", "width": 64, "height": 64}


@pytest.mark.parametrize(
    ("graph", "inputs", "was_right"),
    [
        (plain(), {"width": 64, "height": 128, "num_inference_steps": 3, "scheduler": "heun"}, True),
        (plain(), {"prompt": ""}, False),
        (plain(save=node("PreviewImage", images="@save_pixels")), {"negative_prompt": "rain"}, True),
        (two_passes(), {}, True),
        (two_passes(), {"width": 64, "height": 128}, False),
        (SQUARE, {"width": 64, "height": 64}, True),
        (SQUARE, {"width": 64, "height": 128}, False),
        (switched(), {}, True),  # By chance: it recorded 30 steps for any that it did not find.
        (switched(turbo=True), {}, False),
        (inpainting(), {"image": PHOTO}, False),
        (inpainting(mask=None), {"image": PHOTO, "strength": 0.4}, True),
        (plain(more=node("RepeatLatentBatch", samples="@size"), draw=sampler(latent_image="@more")), {}, False),
        (plain(load=node("LoaderGGUF", gguf_name="flux.gguf")), {}, False),
    ],
)
def test_only_what_the_first_release_drew_rightly_is_found_in_the_cache(tmp_path, graph, inputs, was_right):
    inputs = {"model": model_in(tmp_path, graph), "prompt": "a fox", "seed": 3} | inputs
    assert (engine_of(inputs["model"]).cached_as(inputs) == inputs) == was_right


def test_the_summary_keeps_a_nodes_number_apart_from_the_count(sweep):
    checked = sweep(plain(**{"3": sampler(), **saving("save", "3")}), sweeps=("3.cfg=2,4",))
    assert "1 prompt x 2 values of 3.cfg" in next(summary(checked))


@pytest.mark.parametrize("name", ["flow.json", "made.png"])
def test_a_workflow_that_is_given_without_its_prefix_is_refused_before_the_job(tmp_path, name):
    """It would otherwise be taken for a diffusers model, and wait for a GPU slot."""
    (path := tmp_path / name).write_text(json.dumps(plain()))
    (tmp_path / "rows.csv").write_text("prompt\na fox\n")
    with pytest.raises(flowq.FlowqError, match=f"not a file of weights.* write comfyui:{path}"):
        Sweep(SweepOptions(table=tmp_path / "rows.csv", models=(str(path),)))
    with pytest.raises(flowq.FlowqError, match=f"not a file of weights.* write comfyui:{name}"):
        engine_of(name).resolve(name, LocalFiles(tmp_path))
