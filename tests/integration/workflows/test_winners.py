"""Draw, score, pick and upscale on a real farm, by the real command."""

import json
import re
import shlex

import PIL.Image
import PIL.ImageStat
import pytest

import judging_nodes
from checkout import EXAMPLES
from commands import Terminal
from flowq import Workflow
from image_bench import distance
from loopback_hub import Hub
from servers import wait_for
from trained_weights import needs_processors, save_repeating_upscaler

README = EXAMPLES / "README.md"


@pytest.fixture(scope="module")
def hub():
    yield (hub := Hub())
    hub.close()


@pytest.fixture(scope="module")
def farm(make_shared_farm, hub, tmp_path_factory):
    farm = make_shared_farm(packs=[EXAMPLES / "scoring.py", judging_nodes.__file__])
    farm.coordinator()
    farm.worker("--tags", "gpu", env=hub.environment(tmp_path_factory.mktemp("hub")))
    return farm


@pytest.fixture
def terminal(farm, tmp_path):
    return Terminal(tmp_path, farm)


def edge(source, target, handle, output="output"):
    return {"source": source, "sourceHandle": output, "target": target, "targetHandle": handle}


def run(terminal, job, *options, upscaled=True, score=None):
    """The example, with an Upscale that has no model behind its Best. `score` is what every image gets instead."""
    graph = json.loads((EXAMPLES / "best_of.json").read_text())
    graph["nodes"][-1]["data"]["name"] = "score"  # The likeliest name, and then every try has a score to search by.
    if upscaled:
        graph["nodes"].append({"id": "large", "type": "nodetool.image.Upscale"})
        graph["edges"] = [each for each in graph["edges"] if each["source"] != "pick"]
        graph["edges"] += [edge("pick", "large", "image"), edge("large", "best", "value")]
    if score is not None:
        graph["nodes"].append({"id": "same", "type": "nodetool.control.Reroute", "data": {"input_value": score}})
        graph["edges"] = [each for each in graph["edges"] if each["targetHandle"] != "score"]
        graph["edges"] += [edge("draw", "same", "") | {"edge_type": "order"}, edge("same", "pick", "score")]
    (terminal.folder / "flow.json").write_text(json.dumps(graph))
    arguments = ["--model=procedural", "--param=size=32", "--param=tries=2", f"--job-id={job}", f"--out={job}"]
    return terminal.flowq("run", "flow.json", *arguments, *options)


def scored(terminal, out):
    return [line for line in terminal.manifest(out) if "score" in line]


def slots_of(terminal, job):
    """None for each of Upscale's results that came from the cache."""
    return [each["worker"] for each in terminal.farm.events(job, "generation_complete") if each["node_id"] == "large"]


def picture(terminal, out, line):
    return PIL.Image.open(terminal.folder / out / line["file"])


@pytest.mark.parametrize("upscaled", [False, True])
def test_the_winners_have_their_scores_and_are_exported_alone(terminal, upscaled):
    said = run(terminal, job := f"winners-{upscaled}", upscaled=upscaled)
    assert ("plain Lanczos resampling" in said) == upscaled
    drawn = [line for line in terminal.manifest(job) if line["node"] == "draw"]
    for line in drawn:
        line["score"] = PIL.ImageStat.Stat(picture(terminal, job, line).convert("L")).stddev[0]
    best = [max(drawn[first : first + 2], key=lambda line: line["score"]) for first in (0, 2, 4)]
    fields = ("key", "score", "prompt", "seed", "model")
    winners = scored(terminal, job)
    assert [list(map(line.get, fields)) for line in winners] == [list(map(line.get, fields)) for line in best]
    assert {(line["width"], line.get("upscaler")) for line in winners} == {(64, "lanczos") if upscaled else (32, None)}
    command = re.search(r"`flowq (export JOB .*?winners)`", README.read_text())[1]
    terminal.flowq(*shlex.split(command.replace("JOB", job).replace("=best", "=large" if upscaled else "=best")))
    assert terminal.manifest("winners") == winners
    assert terminal.files("winners") == {line["file"]: terminal.files(job)[line["file"]] for line in winners}


@pytest.mark.parametrize("policy", ["continue", "skip"])
def test_each_winner_is_there_once_after_a_resume_has_scored_a_better_one(terminal, policy):
    (away := terminal.folder / "away").touch()
    graph = json.loads((EXAMPLES / "best_of.json").read_text())
    next(node for node in graph["nodes"] if node["id"] == "score").update(type="test.Judge", data={"away": str(away)})
    savers = {"large": "nodetool.image.Upscale", "kept": "nodetool.image.SaveImage"}
    graph["nodes"] += [{"id": name, "type": type} for name, type in savers.items()]
    graph["edges"] += [edge("pick", name, "image") for name in savers]
    (terminal.folder / "flow.json").write_text(json.dumps(graph))
    job, options = f"judged-{policy}", ["--model=procedural", "--param=size=32", "--param=tries=2"]
    command = ["run", "flow.json", *options, f"--job-id={job}", "--out=out", f"--on-error={policy}"]

    def winners(out):
        lines = terminal.manifest(out)
        assert terminal.files(out).keys() == {line["file"] for line in lines}
        return sorted((line["node"], line["key"], line["score"]) for line in lines if line["node"] != "draw")

    def of_try(number, nodes=("best", "kept", "large")):
        return [(node, [row, number], number) for node in nodes for row in range(3)]

    terminal.flowq(*command, status=1)
    assert winners("out") == (of_try(0) if policy == "skip" else [])
    if policy == "skip":
        terminal.flowq("export", job, "--where", "node=large", "--out", "winners")
    away.unlink()
    terminal.flowq(*command)
    assert winners("out") == of_try(1)
    terminal.flowq("export", job, "--where", "node=large", "--out", "winners")
    assert winners("winners") == of_try(1, ["large"])


def test_a_rejected_winner_is_drawn_and_chosen_again(terminal):
    run(terminal, "redone", score=1)
    first, *others = scored(terminal, "redone")
    terminal.flowq("mark", "redone", "rejected", first["file"])
    terminal.flowq("redo", "redone")
    again, *rest = scored(terminal, "redone")
    assert (again["file"], again["score"], rest) == (first["file"], 1, others) and again["seed"] != first["seed"]


@pytest.mark.parametrize("upscaled", [False, True])
def test_a_changed_score_relabels_the_winners_and_redoes_nothing(terminal, upscaled):
    run(terminal, job := f"rescored-{upscaled}", upscaled=upscaled, score=1)
    run(terminal, job, "--update", upscaled=upscaled, score=2)
    assert [(line["key"], line["score"]) for line in scored(terminal, job)] == [([row, 0], 2) for row in range(3)]
    run(terminal, f"{job}-again", upscaled=upscaled, score=3)
    assert [line["score"] for line in scored(terminal, f"{job}-again")] == [3] * 3
    assert slots_of(terminal, f"{job}-again") == [None] * 3 * upscaled


@needs_processors
def test_an_upscaler_stays_loaded_and_the_cache_follows_its_weights(terminal, farm):
    model = save_repeating_upscaler(terminal.folder / "x2.pth")
    for job in ("first", "second"):
        run(terminal, job, "--param=upscaler=x2.pth")
    assert all(slots_of(terminal, "first")) and slots_of(terminal, "second") == [None] * 3
    assert farm.logs().count(f"Loaded {model}") == 1 and model in farm.slots()[0].models
    save_repeating_upscaler(model, brighter=20 / 255)
    run(terminal, "third", "--param=upscaler=x2.pth")
    before, after = (picture(terminal, job, scored(terminal, job)[0]) for job in ("first", "third"))
    assert all(slots_of(terminal, "third")) and distance(before.point(lambda level: level + 20), after) == 0


@needs_processors
def test_a_job_is_not_finished_with_other_weights_than_it_began_with(terminal, farm):
    workflow, model = Workflow(), save_repeating_upscaler(terminal.folder / "x2.pth")
    canvas = workflow.add("lib.pillow.draw.Background", width=workflow.add("flowq.input.Stream", name="sides"))
    workflow.add("nodetool.image.Upscale", id="large", image=canvas, model=model)
    job = farm.submit(workflow)
    farm.api.push(job, "sides", [4], end=False)
    wait_for(lambda: farm.values(job), 120, farm.logs)
    save_repeating_upscaler(model, brighter=0.1)
    other = Workflow()
    other.add("nodetool.image.Upscale", image=other.add("lib.pillow.draw.Background", width=2, height=2), model=model)
    assert farm.run(other).status == "completed"  # The slot now holds only the new weights.
    farm.api.push(job, "sides", [5], end=True)
    assert farm.wait(job).status == "failed"
    assert "not the one with which the job began" in farm.events(job, "item_failed")[0]["error"]


def test_a_slot_loads_no_upscaler_from_outside_a_served_jobs_roots(terminal, farm):
    workflow, canvas = Workflow(), {"width": 4, "height": 4}
    model = workflow.each([str(terminal.folder / "x2.pth")])
    workflow.add("nodetool.image.Upscale", image=workflow.add("lib.pillow.draw.Background", **canvas), model=model)
    job = farm.run(workflow, roots=[str(terminal.folder / "models")])
    assert "FLOWQ_ROOTS" in farm.events(job.id, "item_failed")[0]["error"]


@needs_processors
def test_an_upscaler_on_the_hub_is_downloaded_once(terminal, hub):
    (repository := terminal.folder / "repository").mkdir()
    for scale in (2, 4):
        save_repeating_upscaler(repository / f"x{scale}.safetensors", scale)
    hub.publish("me/esrgan", repository, "main")
    run(terminal, "hub", "--param=upscaler=me/esrgan/x2.safetensors")
    assert {line["upscaler"] for line in scored(terminal, "hub")} == {"me/esrgan/x2.safetensors"}
    assert list(hub.fetched.values()) == [1]
