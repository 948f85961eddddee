"""Two workers, each with its own copy of a model under one name that the submitter cannot see."""

import json
import os
import shutil
import uuid
from types import SimpleNamespace

import pytest

import flowq
import tiny_pipeline
from editions import as_the_release_left_it, finish, reused, submit
from flowq.protocol.identity import cache_key
from flowq.sdk.registry import definitions
from servers import wait_for

pytestmark = tiny_pipeline.needs_diffusers

DRAW = "nodetool.image.TextToImage"
WORKERS = ("a", "b")


@pytest.fixture(scope="module")
def farm(make_shared_farm):
    farm = make_shared_farm(HF_HUB_OFFLINE="1")
    farm.coordinator()
    farm.root = farm.folder
    for name in WORKERS:
        farm.folder = farm.root / name
        farm.folder.mkdir()
        farm.worker("--name", name, "--tags", f"gpu,{name}", env={"HF_HUB_CACHE": str(farm.folder / "hub")})
    farm.folder = farm.root
    for seed, name in enumerate(("ink", "oil")):
        tiny_pipeline.saved(farm.root / name, seed)
        tiny_pipeline.save_lora(farm.root / f"{name}.safetensors", seed)
    farm.wait_for_slots(2)
    return farm


def install(farm, source, name, workers=WORKERS):
    """As a download does it: new files, with new times."""
    for target in (farm.root / worker / name for worker in workers):
        if (farm.root / source).is_dir():
            shutil.rmtree(target, ignore_errors=True)
            shutil.copytree(farm.root / source, target, copy_function=shutil.copyfile)
        else:
            target.unlink(missing_ok=True)
            shutil.copyfile(farm.root / source, target)


@pytest.fixture
def model(farm):
    install(farm, "ink", name := f"model-{uuid.uuid4().hex[:8]}")
    return name


def drawing(model, worker="a", prompts=("a fox", "an owl", "a hare"), **inputs):
    """Without `prompts`, they are pushed."""
    workflow = flowq.Workflow()
    prompt = workflow.each(prompts) if prompts else workflow.add("flowq.input.Stream", name="prompts")
    image = workflow.add(DRAW, id="image", model=model, prompt=prompt, seed=1, num_inference_steps=2, **inputs)
    image.configure(tags=[worker] if worker else [])
    return workflow


def result(farm, job_id):
    warnings = finish(farm, job_id)
    images = [asset["sha256"] for asset in farm.api.manifest(job_id)]
    errors = [failure["error"] for failure in farm.api.failures(job_id)]
    return SimpleNamespace(id=job_id, images=images, reused=reused(farm, job_id), warnings=warnings, errors=errors)


def draw(farm, *arguments, **inputs):
    made = result(farm, submit(farm, drawing(*arguments, **inputs)))
    assert (made.errors, made.warnings) == ([], [])
    return made


def begun(farm, *arguments, **inputs):
    job_id = submit(farm, drawing(*arguments, prompts=None, **inputs))
    farm.api.push(job_id, "prompts", ["a fox"])
    wait_for(lambda: farm.api.assets(job_id), what=farm.logs)
    return job_id


def edit_scheduler(folder):
    config = folder / "scheduler" / "scheduler_config.json"
    config.write_text(json.dumps(json.loads(config.read_text()) | {"beta_end": 0.05}))


def test_copies_that_differ_only_in_their_times_share_the_cache_without_a_load(farm, model):
    (farm.root / "b" / model / "README.md").write_text("It bears on no pixel.")
    first, second = draw(farm, model, "a"), draw(farm, model, "b")
    assert (first.reused, second.reused, second.images) == (0, 3, first.images)
    assert "Loaded " + model not in next((farm.root / "b").glob("*.log")).read_text()


@pytest.mark.parametrize("change", ["scheduler", "weights", "lora"])
def test_changed_files_are_a_miss_and_are_loaded_by_a_slot_that_holds_the_old_ones(farm, model, change):
    install(farm, "ink.safetensors", lora := f"{model}.safetensors")
    inputs = {"prompts": ["a fox"], **({"lora": lora} if change == "lora" else {})}
    before = draw(farm, model, **inputs)
    if change == "scheduler":
        edit_scheduler(farm.root / "a" / model)
    else:
        install(farm, *(("oil", model) if change == "weights" else ("oil.safetensors", lora)), workers="a")
    after, again = draw(farm, model, **inputs), draw(farm, model, **inputs)
    assert (after.reused, again.reused, again.images) == (0, 1, after.images)
    assert after.images != before.images
    assert draw(farm, model, "b", **inputs).images == before.images


def test_a_path_that_the_submitter_sees_is_cached_by_its_content(farm, model):
    folder = farm.root / "a" / model
    first = draw(farm, str(folder))
    for file in folder.rglob("*.safetensors"):
        os.utime(file, (1, 1))
    assert draw(farm, str(folder)).reused == 3
    edit_scheduler(folder)
    assert not set(draw(farm, str(folder)).images) & set(first.images)


def test_a_running_job_goes_on_with_the_weights_that_are_loaded(farm, model):
    job_id = begun(farm, model)
    install(farm, "oil", model, workers="a")
    farm.api.push(job_id, "prompts", ["an owl"], end=True)
    made = result(farm, job_id)
    unchanged = result(farm, submit(farm, drawing(model, "b", ["an owl"]), cache=False))
    assert (made.errors, made.images[1:]) == ([], unchanged.images)
    assert draw(farm, model, "a", ["an owl"]).images != unchanged.images


def test_weights_that_are_written_over_under_a_cpu_slot_draw_nothing_more_for_its_job(farm, model):
    job_id = begun(farm, model)
    weights = "unet/diffusion_pytorch_model.safetensors"
    with (farm.root / "a" / model / weights).open("r+b") as file:
        file.write((farm.root / "oil" / weights).read_bytes())
    farm.api.push(job_id, "prompts", ["an owl"], end=True)
    made = result(farm, job_id)
    assert len(made.images) == 1
    assert "is not the one with which the job began" in made.errors[0]


def test_a_resumed_job_refuses_replaced_weights_and_finishes_once_its_own_are_back(farm, model):
    path = str(farm.root / "a" / model)
    job_id = begun(farm, path)
    farm.api.stop(job_id, "pause")
    farm.wait(job_id)
    install(farm, "oil", model, workers="a")
    replaced = draw(farm, path, prompts=["an owl"])
    farm.api.resume(job_id)
    farm.api.push(job_id, "prompts", ["an owl"], end=True)
    refused = result(farm, job_id)
    assert len(refused.images) == len(refused.errors) == 1
    assert "is not the one with which the job began" in refused.errors[0]

    install(farm, "ink", model, workers="a")
    farm.api.resume(job_id)
    finished = result(farm, job_id)
    assert (finished.errors, len(finished.images)) == ([], 2)
    assert finished.images[1:] != replaced.images


def test_a_lora_that_is_replaced_in_the_middle_of_a_job_fails_only_its_own_items(farm, model):
    loras = [f"{model}-{name}.safetensors" for name in ("replaced", "kept")]
    for lora in loras:
        install(farm, "ink.safetensors", lora)
    workflow = flowq.Workflow()
    pushed = workflow.add("flowq.input.Stream", name="loras")
    workflow.add(DRAW, model=model, lora=pushed, num_inference_steps=2).configure(tags=["a"])
    job_id = submit(farm, workflow)
    for count, lora in enumerate(loras, 1):
        farm.api.push(job_id, "loras", [lora])
        wait_for(lambda count=count: len(farm.api.assets(job_id)) == count, what=farm.logs)
    install(farm, "oil.safetensors", loras[0])
    farm.api.push(job_id, "loras", [loras[0]] * 60 + [loras[1]] * 2, end=True)
    made = result(farm, job_id)
    assert (len(made.images), len(made.errors)) == (4, 60)
    assert all(f'"{loras[0]}" is not the one' in error for error in made.errors)


def test_two_workers_with_different_weights_under_one_name_are_not_mixed(farm, model):
    install(farm, "oil", model, workers="b")
    job_id = submit(farm, drawing(model, None, [f"fox {number}" for number in range(40)]))
    made = result(farm, job_id)
    assert (len(made.images), made.errors) == (40, [])
    assert len({asset["worker"] for asset in farm.api.manifest(job_id)}) == 1
    assert "differ between workers" in made.warnings[0]


def test_a_hub_id_is_cached_by_its_commit_and_a_job_keeps_to_one(farm):
    repository = "hub/models--acme--art"
    for source, commit in (("ink", "1" * 40), ("oil", "2" * 40)):
        install(farm, source, f"{repository}/snapshots/{commit}", workers="a")
    (main := farm.root / "a" / repository / "refs" / "main").parent.mkdir()
    main.write_text("1" * 40)
    first = draw(farm, "acme/art", prompts=["an owl"])
    assert draw(farm, "acme/art", prompts=["an owl"]).reused == 1
    job_id = begun(farm, "acme/art")

    main.write_text("2" * 40)
    assert draw(farm, "acme/art", prompts=["an owl"]).images != first.images
    farm.api.push(job_id, "prompts", ["an owl"], end=True)
    assert result(farm, job_id).images[1:] == first.images


@pytest.mark.parametrize("seen", [True, False], ids=["stamped", "by name"])
@pytest.mark.parametrize("edited", [False, True], ids=["unchanged", "edited"])
def test_what_the_release_cached_is_served_unless_the_files_are_newer(farm, model, seen, edited):
    name = str(farm.root / "a" / model) if seen else model
    first = draw(farm, name, prompts=["a fox"])
    inputs = farm.api.plan(first.id).steps["image"].settings | {"prompt": "a fox"}
    assert isinstance(inputs["model"], dict) == seen
    as_the_release_left_it(farm, first.id, cache_key(definitions[DRAW].descriptor, inputs, None))
    if edited:
        edit_scheduler(farm.root / "a" / model)
    second = draw(farm, name, prompts=["a fox"])
    assert (second.reused, second.images == first.images) == (not edited, not edited)


def test_a_job_of_the_release_keeps_its_images_and_warns_if_its_weights_are_newer(farm, model):
    job_id = begun(farm, model)
    farm.api.stop(job_id, "pause")
    farm.wait(job_id)
    as_the_release_left_it(farm, job_id)
    install(farm, "oil", model)
    farm.api.resume(job_id)
    farm.api.push(job_id, "prompts", ["an owl"], end=True)
    made = result(farm, job_id)
    assert (len(made.images), made.reused) == (2, 1)
    assert "may have changed since this job drew its earlier images" in made.warnings[0]
