"""What `generate` says before a job, against what the job then draws."""

import json
import shutil

import pytest

import flowq
from comfyui_stand_in import text_to_image
from flowq.graph.builder import graph_of
from flowq.pinning.files import LocalFiles
from flowq.pinning.workflows import prepare
from flowq.protocol.errors import FlowqError
from flowq.sdk.registry import definitions
from flowq.sweeps.checks import counting

CHOICES = "--syntax a1111 --name '{row}-{n}-{seed}-{prompt}'"
TABLE = "prompt,seed\n{a|b|c} fox,\n{a|b|c} fox,-1\n{d|e} {~f|g} owl,7\n"


def test_copies_of_a_photo_are_the_same_image_and_files_of_one_size_are_not(generate, write):
    for name, red in (("a", 1), ("b", 2), ("c", 3)):
        write(f"photos/{name}.bmp", (red, 0, 0))
    assert "twice" not in generate("photos --prompt ink").said
    shutil.copy("photos/b.bmp", "photos/d.bmp")
    assert "1 image would be drawn twice: row 4 makes the very same as row 2" in generate("photos --prompt ink").said
    assert "row 2 makes" in generate("--map image=p", "prompt,p\nx,photos/a.bmp\nx,./photos/a.bmp\n").said
    assert "twice" not in generate("photos --prompt ink --seed-mode per-row").said


@pytest.mark.parametrize(
    ("flags", "table"),
    [
        ("--syntax a1111 --seeds 30", "prompt\n{a|b|c} x\n{a|b|c} x\n"),
        ("--syntax a1111 --seeds 30 --seed 5 --sweep steps=1,2", "prompt\n{a|b} x\nb x\n"),
        ("--syntax a1111 --map count=k", "prompt,k,seed\n{a|b},3,-1\n{a|b},0,\n{a|b},20,\n{a|b},30,\n"),
        ("--template '{x}{y}'", "x,y\nab,c\na,bc\n"),
        ("", "prompt,style\na,one\na,two\n"),
    ],
)
def test_the_count_of_duplicates_is_that_of_the_job(generate, flags, table):
    command = generate(flags, table)
    drawn = [(it["prompt"], it["seed"], it["num_inference_steps"]) for it in command.inputs()]
    repeated = len(drawn) - len(set(drawn))
    assert repeated and f" {repeated} image{'s' * (repeated > 1)} would be" in f" {command.said}".replace("\n", " ")


def test_beyond_its_budget_the_first_image_of_each_row_is_still_compared(generate, monkeypatch):
    monkeypatch.setattr(counting, "_MOST_FURTHER_SEEDS", 2)
    assert "At least 1 image would" in generate("--syntax a1111 --seeds 9", "prompt\n{b|c}\n{a|a}\n{a|a}\n").said


@pytest.mark.parametrize(
    ("flags", "table", "is_said"),
    [
        ("--seed random", "prompt\na\nb\n", True),
        ("--seed random --seed-mode per-row", "prompt\na\nb\n", False),
        ("--seed random", "prompt,seed\na,\nb,4\nc,-1\n", False),
        ("--seed 3", "prompt\na\nb\n", False),
    ],
)
def test_a_random_seed_that_rows_share_suggests_one_for_each(generate, flags, table, is_said):
    assert ("2 rows start from the same noise" in generate(flags, table).said) == is_said


def shown_and_drawn(command, job_seed):
    for item, inputs in zip(command.preview["items"], command.inputs(seed=job_seed), strict=False):
        drawn = inputs["prompt"], inputs["seed"], inputs["labels"]["output_name"]
        yield (item["prompt"], item["seed"], item["name"]), drawn


@pytest.mark.parametrize("flags", ["--seeds 2", "--seed 9 --seed-mode per-row --seeds 2", "--expand all"])
def test_a_dry_run_shows_what_is_drawn(generate, flags):
    shown, drawn = zip(*shown_and_drawn(generate(f"{CHOICES} {flags}", TABLE), 0), strict=True)
    assert len(shown) == 5 and shown == drawn


def test_a_dry_run_leaves_open_what_follows_from_a_random_seed(generate):
    shown, drawn = zip(*shown_and_drawn(generate(f"{CHOICES} --seed random", TABLE), 12345), strict=True)
    pattern = "{row}-{n}-{seed}-{prompt}"
    assert shown == (("{a|b|c} fox", "random+0", pattern), ("{a|b|c} fox", "random", pattern), drawn[2])
    expanded = generate("--syntax a1111 --seed random --expand all --name {row}-{n}", "prompt\n{a|b}\n{~c|d}\n")
    assert [(it["prompt"], it["name"]) for it in expanded.preview["items"]] == [
        ("a", "1-0"),
        ("b", "1-1"),
        ("{~c|d}", "2-0"),
    ]


def test_an_image_that_moves_into_an_empty_columns_place_is_said(generate, write):
    write("a.png", (1, 2, 3))
    flags, header = "--map image=person --map image=coat", "prompt,person,coat\n"
    assert '"person" is empty, the image of "coat" takes its place' in generate(flags, f"{header}x,,a.png\n").said
    assert "takes its place" not in generate(flags, f"{header}x,a.png,\ny,,\n").said


def test_a_name_that_no_file_can_have_is_refused_by_from(generate):
    with pytest.raises(FlowqError, match="too long"):
        generate(f"--from {'x' * 300}.png")


def test_saving_the_workflow_spares_the_comfyui_workflow(generate, write):
    mine = write("mine.json", json.dumps(text_to_image()))
    with pytest.raises(FlowqError, match="would overwrite"):
        generate("--prompt a --save-workflow mine.json", model="comfyui:mine.json", size="")
    assert json.loads(mine.read_text()) == text_to_image()


@pytest.mark.parametrize(
    ("node", "inputs"),
    [
        ("Rows", {"converted": b"nonsense"}),
        ("Rows", {"converted": b"[1]\n"}),
        ("Rows", {"table": b"prompt\na\n", "each": {"axes": [1]}}),
        ("Rows", {"table": b"prompt\na\n", "each": {"seeds": "x"}}),
        ("Request", {"row": {}, "files": ["a"], "axes": [{"name": "a", "values": [1]}]}),
    ],
)
def test_inputs_that_generate_did_not_write_are_refused(node, inputs):
    files, workflow, node = LocalFiles(roots=[]), flowq.Workflow("by hand"), f"flowq.table.{node}"
    workflow.add(node, **{name: files.keep(v, "t.csv") if type(v) is bytes else v for name, v in inputs.items()})
    with pytest.raises(FlowqError, match="not as flowq generate writes it"):
        prepare(graph_of(workflow), {}, {node: definitions[node].descriptor}, files)


def test_other_commands_keep_the_last_of_a_repeated_option_and_say_so(_flowq, capsys):
    command = _flowq.commands["run"]
    context = command.make_context(
        "run", ["w.json", "--seed", "1", "--seed", "2", "--out", "a", "--out", "a", "--param", "a=1", "--param", "b=2"]
    )
    assert context.params["seed"] == "2"
    assert capsys.readouterr().err == "Warning: --seed is given more than once, and only the last counts.\n"
