"""Every family of diffusers models through a real slot, against direct calls with the same seeds."""

import random
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field

import PIL.Image
import pytest

import flowq
import tiny_pipeline
from checkout import PACKS
from editions import as_the_release_left_it, finish, reused, submit
from flowq.sdk.conversion import to_plain
from image_bench import distance
from servers import wait_for

pytestmark = tiny_pipeline.needs_diffusers

SIZE = (64, 32)
STEPS = 2


@dataclass(frozen=True)
class Case:
    """A family at a task, and how its model card would call it."""

    family: str
    pipeline: str = ""
    """If not the model's own class."""
    images: dict = field(default_factory=dict)
    """From the node's input to the pipeline's argument."""
    guidance: str | None = "guidance_scale"
    usual_guidance: float | None = None
    has_negative: bool = True
    inputs: dict = field(default_factory=dict)
    """Arguments that are given on both sides."""
    direct: dict = field(default_factory=dict)


SOURCE, MASKED = {"image": "image"}, {"image": "image", "mask": "mask_image"}
REDRAW, WHOLLY, AREA = {"strength": 0.5}, {"strength": 1.0}, {"max_area": SIZE[0] * SIZE[1]}
UNBINNED = {"use_resolution_binning": False}
FLUX = {"usual_guidance": 3.5, "has_negative": False}
QWEN = {"guidance": "true_cfg_scale", "usual_guidance": 4.0}
NEITHER = {"guidance": None, "has_negative": False}
CASES = {
    "sd": Case("sd", usual_guidance=7.5),
    "sd from an image": Case("sd", "StableDiffusionImg2ImgPipeline", SOURCE, usual_guidance=7.5, direct=REDRAW),
    "sd with a mask": Case("sd", "StableDiffusionInpaintPipeline", MASKED, usual_guidance=7.5),
    "sdxl": Case("sdxl", usual_guidance=5.0),
    "sdxl with a mask": Case("sdxl", "StableDiffusionXLInpaintPipeline", MASKED, usual_guidance=5.0, direct=WHOLLY),
    "sd3": Case("sd3", usual_guidance=7.0),
    "flux_dev with a mask": Case("flux_dev", "FluxInpaintPipeline", MASKED, direct=WHOLLY, **FLUX),
    "flux_dev": Case("flux_dev", **FLUX),
    "flux_dev with true CFG": Case("flux_dev", usual_guidance=3.5, inputs={"true_cfg_scale": 4}),
    "flux_dev from an image": Case("flux_dev", "FluxImg2ImgPipeline", SOURCE, direct=REDRAW, **FLUX),
    "flux_schnell": Case("flux_schnell", **NEITHER),
    "kontext": Case("kontext", images=SOURCE, inputs={"_auto_resize": False}, direct=AREA, **FLUX),
    "flux_fill": Case("flux_fill", images=MASKED, usual_guidance=30.0, has_negative=False),
    "qwen": Case("qwen", **QWEN),
    "qwen from an image": Case("qwen", "QwenImageImg2ImgPipeline", SOURCE, direct=REDRAW, **QWEN),
    "qwen_edit": Case("qwen_edit", images=SOURCE, **QWEN),
    "klein": Case("klein", images=SOURCE, **NEITHER),
    "flux2": Case("flux2", usual_guidance=4.0, has_negative=False),
    "flux2 with references": Case("flux2", images={"references": "image"}, usual_guidance=4.0, has_negative=False),
    "zimage": Case("zimage", usual_guidance=5.0),
    "sana": Case("sana", usual_guidance=4.5, inputs=UNBINNED),
    "pixart": Case("pixart", usual_guidance=4.5, inputs=UNBINNED),
    "chroma": Case("chroma", usual_guidance=5.0),
    "lumina2": Case("lumina2", usual_guidance=4.0),
    "controlnet": Case("controlnet", images={"control": "image"}, usual_guidance=7.5),
    "controlnet with a mask": Case(
        "controlnet",
        "StableDiffusionControlNetInpaintPipeline",
        MASKED | {"control": "control_image"},
        usual_guidance=7.5,
    ),
    "inpaint": Case("inpaint", images=MASKED, usual_guidance=7.5),
}


@pytest.fixture(scope="module")
def farm(make_shared_farm):
    farm = make_shared_farm(HF_HUB_OFFLINE="1")
    farm.coordinator(packs=[PACKS / "full_batches.py"])
    farm.worker("--tags", "gpu")
    farm.wait_for_slots(1)
    return farm


def model_of(farm, family):
    import tiny_families

    return tiny_families.saved(farm.folder / "models", family)


def noise(seed, size):
    return PIL.Image.frombytes("RGB", (8, 8), random.Random(seed).randbytes(192)).resize(size)


def picture_for(name, seed, case):
    """Flux 2 looks at nothing smaller than 64 pixels."""
    size = (128, 64) if case.family in ("klein", "flux2") else SIZE
    if name == "references":
        return [noise(seed, size), noise(seed + 10, (64, 64))]
    return noise(seed + len(name), size) if name != "mask" else noise(seed, size).convert("L").point(_black_or_white)


def _black_or_white(value):
    return 255 * (value > 127)


def size_of(case):
    return (64, 64) if case.family == "sana" else SIZE


def add_drawing(farm, workflow, id, model, case, *items):
    """A node that draws these items, which differ only in what those of a batch may differ in."""

    def stored(value):
        if isinstance(value, list):
            return list(map(stored, value))
        return to_plain(flowq.Image.from_pil(value), farm.api.blobs) if isinstance(value, PIL.Image.Image) else value

    values = {name: stored(value) for name, value in items[0].items()}
    if len(items) > 1:
        position = workflow.each(range(len(items)))
        for name in values:
            column = [stored(item[name]) for item in items]
            values[name] = workflow.add("nodetool.list.GetElement", values=column, index=position)
    values |= REDRAW if case.direct is REDRAW else {}
    width, height = size_of(case)
    node = f"nodetool.image.{'Image' if 'image' in case.images else 'Text'}ToImage"
    inputs = {f"pipeline.{name}": value for name, value in case.inputs.items()}
    workflow.add(node, id=id, model=model, width=width, height=height, steps=STEPS, engine_inputs=inputs, **values)


def direct(pipeline, case, item):
    import inspect

    arguments = dict(zip(("width", "height"), size_of(case), strict=True))
    arguments = {name: v for name, v in arguments.items() if name in inspect.signature(pipeline.__call__).parameters}
    arguments |= {argument: item[name] for name, argument in case.images.items()}
    if case.guidance:
        arguments[case.guidance] = item.get("guidance", case.usual_guidance)
    empty = " " if "qwen" in case.family else "" if "true_cfg_scale" in case.inputs else None  # None turns CFG off.
    if case.has_negative and (negative := item["negative_prompt"] or empty) is not None:
        arguments["negative_prompt"] = negative
    return tiny_pipeline.direct(
        pipeline, item["prompt"], item["seed"], STEPS, **arguments, **case.inputs, **case.direct
    )


def test_the_matrix_has_every_family_that_makes_images():
    import tiny_families

    assert {case.family for case in CASES.values()} == tiny_families.FAMILIES.keys() - {"wan"}


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_each_image_is_the_direct_calls_and_each_setting_changes_it_or_is_warned_of(farm, case):
    import diffusers

    model = model_of(farm, case.family)
    plain = {"prompt": "a fox", "negative_prompt": "", "seed": 1} | {n: picture_for(n, 1, case) for n in case.images}
    changes = {"seed": 2, "guidance": 9.0, "negative_prompt": "blur"} | {
        n: picture_for(n, 2, case) for n in case.images
    }
    items = {"plain": plain} | {name: plain | {name: value} for name, value in changes.items()}
    other = plain | {name: changes[name] for name in ("seed", *case.images)} | {"prompt": "an owl in a tall tree"}
    batch = [plain, other, items["negative_prompt"]]
    workflow = flowq.Workflow()
    for name, item in items.items():
        add_drawing(farm, workflow, name, model, case, item)
    add_drawing(farm, workflow, "batch", model, case, *batch)
    job_id = submit(farm, workflow, cache=False)

    with ThreadPoolExecutor(1) as pool:  # A job's warnings are not kept for long after it ends.
        finished = pool.submit(finish, farm, job_id)
        pipeline = tiny_pipeline.loaded(model)
        if case.pipeline:
            pipeline = getattr(diffusers, case.pipeline).from_pipe(pipeline)
            pipeline.set_progress_bar_config(disable=True)
        expected = {name: direct(pipeline, case, item) for name, item in (items | {"other": other}).items()}
        warnings = finished.result()
    assert [failure["error"] for failure in farm.api.failures(job_id)] == []

    assets = list(farm.api.manifest(job_id))
    batched = [asset for asset in assets if asset["node"] == "batch"]
    alone = {asset["node"]: asset for asset in assets if asset["node"] != "batch"}
    assert len({asset["seconds"] for asset in batched}) == 1, "They share one call's time."
    drawn = {name: pixels(farm, asset) for name, asset in alone.items()}
    assert {name: distance(drawn[name], expected[name]) for name in items} == dict.fromkeys(items, 0)
    for name, asset in zip(("plain", "other", "negative_prompt"), batched, strict=True):
        assert distance(pixels(farm, asset), expected[name]) <= 1, name

    unused = {"guidance": not case.guidance, "negative_prompt": not case.has_negative}
    for name in changes:
        recorded = alone[name]["metadata"]
        is_warned_of = any(f'"{name}" has no effect' in warning for warning in warnings)
        if unused.get(name):
            assert (distance(drawn[name], drawn["plain"]), is_warned_of) == (0, True), name
            assert not recorded[name]
            assert [f'"{name}" has no effect' in note for note in recorded["notes"]] == [True]
        else:
            assert (distance(drawn[name], drawn["plain"]) > 0, is_warned_of) == (True, False), name
    assert alone["plain"]["metadata"]["guidance"] == case.usual_guidance


def pixels(farm, asset):
    with farm.api.blobs.open(asset["sha256"]) as file:
        return PIL.Image.open(file).convert("RGB")


def test_the_command_says_what_it_will_use_and_any_argument_can_be_set_swept_or_a_column(farm):
    model = model_of(farm, "sd")
    (farm.folder / "prompts.csv").write_text(f"prompt,pipeline.eta\na fox,1\n{'long ' * 30},\n")
    options = ["--steps", 2, "--set", "pipeline.eta=0.5", "--sweep", "pipeline.guidance_rescale=0,0.7"]
    said = farm.flowq("generate", "prompts.csv", "--model", model, *options, "--out", "set")
    assert "sd (StableDiffusionPipeline): 64x64, 2 steps, guidance 7.5, DDIM." in said.stderr
    assert (said.stdout + said.stderr).count("reads only the first 77 tokens") == 1

    lines, pipeline = farm.lines("set/manifest.jsonl"), tiny_pipeline.loaded(model)
    given = [{name[9:]: value for name, value in line.items() if name.startswith("pipeline.")} for line in lines]
    assert given == [{"eta": eta, "guidance_rescale": rescale} for eta in (1, 0.5) for rescale in (0, 0.7)]
    assert ["notes" in line for line in lines] == [False, False, True, True]
    assert (farm.folder / "set/manifest.csv").read_text().count("reads only the first 77 tokens") == 2
    for line, arguments in zip(lines, given, strict=True):
        with PIL.Image.open(farm.folder / "set" / line["file"]) as image:
            assert distance(image, tiny_pipeline.direct(pipeline, line["prompt"], 0, 2, **arguments)) <= 1
    assert len({line["sha256"] for line in lines}) == 4

    farm.flowq("generate", "--from", f"set/{lines[1]['file']}", "--no-cache", "--out", "again")
    [again] = farm.lines("again/manifest.jsonl")
    assert distance(*(pixels(farm, line) for line in (again, lines[1]))) <= 1


@pytest.mark.parametrize(
    ("family", "inputs", "is_served"),
    [
        ("sd", {}, True),
        ("flux_schnell", {"steps": 2}, True),
        ("flux_schnell", {}, False),
        ("qwen", {"steps": 2}, False),
    ],
)
def test_the_cache_serves_the_releases_images_unless_it_drew_them_wrongly(farm, family, inputs, is_served):
    workflow = flowq.Workflow()
    model = model_of(farm, family)
    workflow.add("nodetool.image.TextToImage", model=model, prompt="old", seed=1, width=32, height=32, **inputs)
    as_the_release_left_it(farm, farm.run(workflow).id)
    assert [reused(farm, farm.run(workflow).id) for _ in range(2)] == [is_served, 1]


def test_a_workflow_is_refused_at_submission_for_a_video_model_or_an_unknown_argument(farm):
    workflow = flowq.Workflow()
    workflow.add("nodetool.image.TextToImage", model=model_of(farm, "wan"))
    workflow.add("nodetool.image.TextToImage", model=model_of(farm, "sd"), engine_inputs={"pipeline.stepz": 3})
    with pytest.raises(flowq.FlowqError, match=r"(?s)\(WanPipeline\) makes video.*pipeline\.stepz"):
        farm.submit(workflow)


def test_a_job_of_the_release_keeps_its_images_and_warns_if_they_were_drawn_wrongly(farm):
    workflow = flowq.Workflow()
    prompt = workflow.add("flowq.input.Stream", name="prompts")
    workflow.add(
        "nodetool.image.TextToImage", model=model_of(farm, "qwen"), prompt=prompt, width=32, height=32, steps=1
    )
    farm.api.push(job_id := submit(farm, workflow), "prompts", ["a fox"])
    [first] = wait_for(lambda: list(farm.api.manifest(job_id)), 120)
    farm.api.stop(job_id, "pause")
    farm.wait(job_id)
    as_the_release_left_it(farm, job_id)

    farm.api.resume(job_id)
    farm.api.push(job_id, "prompts", ["an owl"], end=True)

    assert ["wrongly" in warning for warning in finish(farm, job_id)] == [True]
    assert [asset["number"] for asset in farm.api.manifest(job_id)] == [first["number"], first["number"] + 1]
