import pytest

from flowq.coordinator.core.invocations.invocation import Invocation, NodeState
from flowq.farm.released_workflows import is_earlier_build, with_policies
from flowq.graph.builder import graph_of
from flowq.pinning.files import LocalFiles
from flowq.pinning.workflows import prepare
from flowq.protocol.errors import FlowqError
from flowq.protocol.jobs import JobOptions
from flowq.sdk.registry import LocalDescriptors
from flowq.sweeps.building import build
from flowq.sweeps.checks import duplicates

PER_ROW = "--seed-mode per-row"


def test_each_row_has_its_own_seeds_which_run_upward(generate):
    seeds = generate(f"{PER_ROW} --seeds 2", "prompt,seed\na,\nb,\na,\nc,7\n").each("seed")
    assert seeds[1::2] == [seed + 1 for seed in seeds[::2]]
    assert len(set(seeds)) == 8 and seeds[6] == 7 and max(seeds) < 2**32


def test_the_formula_of_a_rows_seed_never_changes(generate):
    assert generate(f"{PER_ROW} --seed 5", "prompt\na fox\na fox\n").each("seed") == [671620888, 3326056657]


def test_a_rows_seed_follows_the_flag_or_else_the_jobs_seed(generate):
    drawn = generate(f"{PER_ROW} --seed random", "prompt\na\nb\n")
    assert drawn.each("seed", seed=5) == generate(f"{PER_ROW} --seed 5", "prompt\na\nb\n").each("seed")
    assert set(drawn.each("seed", seed=6)).isdisjoint(drawn.each("seed", seed=5))
    assert [item["seed"] for item in drawn.preview["items"]] == ["random", "random"]


def test_a_seed_of_minus_one_is_the_rows_own_and_the_others_stay_shared(generate):
    own = generate(f"{PER_ROW} --seed 3", "prompt\na\nb\na\n").each("seed")
    assert generate("--seed 3", "prompt,seed\na,-1\nb,\na,-1\n").each("seed") == [own[0], 3, own[2]]


def test_many_equal_rows_never_share_a_seed(generate):
    command = generate(f"{PER_ROW} --seeds 4", "prompt\n" + "a fox\n" * 500)
    assert len({item["seed"] for (item,) in command.sweep.items_by_seed([0])}) == 2000 and "twice" not in command.said


@pytest.mark.parametrize("flags", [PER_ROW, "--syntax a1111", f"{PER_ROW} --syntax a1111 --expand all --seeds 2"])
def test_an_image_keeps_its_cache_key_when_other_rows_come_and_go(generate, write, flags):
    write("p.png", (9, 9, 9))
    flags += " --map image=photo --map count=k --name {row}-{n}"
    kept = "a {red|blue|green|grey} fox,,\na {red|blue|green|grey} fox,,3\nan owl,,\n"
    before = generate(flags, f"prompt,photo,k\ngone,,\n{kept}")
    keys = before.cache_keys()[before.sweep.options.seeds :]
    after = generate(flags, f"prompt,photo,k\nnew {{a|b}},p.png,2\nnewer,,\n{kept}")
    assert after.cache_keys()[-len(keys) :] == keys


def test_a_photo_keeps_its_seed_when_another_with_the_same_prompt_goes(generate, write):
    first, *_ = [write(f"photos/{name}.png", (9, 9, 9)) for name in "abc"]
    seeds = generate(f"photos --prompt ink {PER_ROW}").each("seed")
    first.unlink()
    assert generate(f"photos --prompt ink {PER_ROW}").each("seed") == seeds[1:] and len(set(seeds)) == 3


@pytest.mark.parametrize(
    ("flags", "table", "said"),
    [
        ("", "prompt,sku\na,1\nb,2\na,3\n", "1 image would be drawn twice: row 3 makes the very same as row 1"),
        ("--seed random --sweep steps=1,2", "prompt\na\na\na\n", "4 images would be drawn twice"),
        ("--seeds 4", "prompt,seed\na,3\na,1\n", "2 images would be drawn twice: row 2 makes the very same as row 1"),
        ("--steps 9", "prompt,steps\na,9\na,\n", "1 image would"),
        ("--sweep steps=1,2", "prompt,steps\na,8\na,9\n", "2 images would"),
        (PER_ROW, "prompt,seed\na,1\na,1\n", "remove one of the two"),
        ("--syntax a1111", "prompt\n" + "{a|b}\n" * 3, "At least"),
        ("--seeds 2", "prompt,seed\na,3\na,1\n", None),
        ("--seed random", "prompt,seed\na,0\na,\n", None),
        ("", "prompt,steps\na,1\na,2\n", None),
        ("", "prompt,seed\na,-1\na,-1\n", None),
    ],
)
@pytest.mark.parametrize("in_memory", [2, 1000])
def test_the_very_same_image_twice_is_said(generate, monkeypatch, flags, table, said, in_memory):
    monkeypatch.setattr(duplicates, "_IN_MEMORY", in_memory)
    summary = generate(flags, table).said
    assert said in summary if said else "twice" not in summary


def test_a_rows_count_replaces_seeds_and_n_runs_through_its_sweep(generate):
    command = generate("--map count=k --seeds 2 --sweep steps=1,2", "prompt,k\na,1\nb,0\nc,\n")
    made = [(it["prompt"], it["num_inference_steps"], it["seed"], it["labels"]["n"]) for it in command.inputs()]
    assert made == [("a", 1, 0, 0), ("a", 2, 0, 1), ("c", 1, 0, 0), ("c", 1, 1, 1), ("c", 2, 0, 2), ("c", 2, 1, 3)]
    assert command.preview["count"] == 6


@pytest.mark.parametrize("flags", ["--seeds 2", "--map count=k"])
def test_n_runs_on_from_model_to_model(generate, flags):
    command = generate(f"{flags} --model org/other --name {{sku}}/{{n:02}}", "prompt,sku,k\na,A,2\nb,B,2\n")
    names = [labels["output_name"] for labels in command.each("labels")]
    assert names == ["A/00", "A/01", "B/00", "B/01", "A/02", "A/03", "B/02", "B/03"]


def test_rows_of_different_lengths_fill_a_sheet_in_reading_order(generate):
    simulation = generate("--map count=k --sheet", "prompt,k\na,3\nb,1\nc,2\n").run()
    assert len(simulation.values("sheet")) == 1


def test_a_name_has_cells_and_settings_and_is_refused_if_two_would_share_it(generate):
    table = "prompt,sku,model,seed\na,A/1,Corolla,-1\nb,B,Golf,4\n"
    first, second = generate("--ignore-column model --name {model}-{sku}-{seed}", table).inputs()
    assert first["labels"]["output_name"] == f"Corolla-A_1-{first['seed']}"
    assert second["labels"] == {
        "columns": {"prompt": "b", "sku": "B", "model": "Golf", "seed": "4"}, "n": 0, "output_name": "Golf-B-4"
    }  # fmt: skip
    with pytest.raises(FlowqError, match=r"would both be.*\{n\}"):
        generate("--ignore-column model --name {sku} --seeds 2", table)


def test_prompts_stand_in_for_a_table_and_can_be_saved(generate, tmp_path):
    command = generate("--prompt 'a, \"fox\"' --prompt '# 007' --template '{prompt}!' --save-workflow w.json")
    assert command.each("prompt") == ['a, "fox"!', "# 007!"] and "2 prompts from --prompt." in command.said
    assert (tmp_path / "w.json.table").exists()


def test_a_loras_weight_is_swept_as_a_range(generate, write):
    lora = write("ink.safetensors", "")
    stacks = generate("--prompt a --sweep 'lora=none,ink.safetensors:-0.5..0.5:0.5'").each("lora")
    assert [[(it["id"], it["weight"]) for it in stack] for stack in stacks] == [
        [],
        *([(str(lora), weight)] for weight in (-0.5, 0, 0.5)),
    ]


def test_negatives_are_joined_and_a_value_may_be_repeated(generate):
    assert generate("--prompt a --negative x --negative-prompt y --steps 3 --steps 3").each("negative_prompt") == [
        "x, y"
    ]


@pytest.mark.parametrize("model", ["PROCEDURAL", "Procedural"])
def test_an_engines_name_is_understood_in_any_case(generate, model):
    assert generate("--prompt a", model=model).images() == generate("--prompt a").images()


def generator_of(command):
    _, plan = prepare(graph_of(build(command.sweep)), {}, LocalDescriptors(), LocalFiles())
    return NodeState(plan.steps["image"], JobOptions())


@pytest.mark.parametrize(("flag", "largest", "stated"), [("", 8, 0), ("--batch 3", 3, 3), ("--batch 32", 32, 32)])
def test_the_largest_batch_holds_for_the_queue_and_is_told_to_the_slot(generate, flag, largest, stated):
    node = generator_of(generate(f"--prompt a {flag}"))
    assert (node.batch, node.stated_batch) == (largest, stated)


def test_a_rows_cells_do_not_travel_to_the_slot(generate):
    (inputs,) = (command := generate("", "prompt,secret\na,x\n")).inputs()
    assert inputs.keys() - Invocation(generator_of(command), (0,), inputs).for_slot().inputs.keys() == {"labels"}


@pytest.mark.parametrize(
    ("flags", "reason"),
    [
        ("", "Name a prompt table"),
        ("--prompt a --prompt ' '", "--prompt is empty"),
        ("--prompt a --map seed=x", "With --prompt there are no columns"),
        ("--prompt a --steps 1 --steps 2", "--steps is given as both '1' and '2'.*--sweep steps="),
        ("--prompt a --cfg 1 --guidance=2", "--guidance is given as both"),
        ("--prompt a --out a --out b", "--out is given as both"),
        ("--prompt a --template {prompt}a --template {prompt}b", "--template is given as both"),
        ("--prompt a --timeout 0", "--timeout is 0"),
        ("--prompt a --timeout nan", "--timeout is nan"),
        ("--prompt a --batch 0", "--batch is 0"),
        (f"--prompt a {PER_ROW} --sweep seed=1,2", "same seeds"),
        ("--prompt a --strength 0.5", "no row has one"),
        ("--prompt a --sweep strength=0.2..0.8", "needs a step"),
        ("--prompt a --sweep lora=ink:0.2..0.8", "gives no range of weights"),
        ("--prompt a --sweep lora_weight=0.2,0.8", "after its file"),
    ],
)
def test_flags_that_cannot_be_meant_are_refused(generate, flags, reason):
    with pytest.raises(FlowqError, match=reason):
        generate(flags)


def test_a_job_of_an_earlier_build_takes_a_new_timeout(generate):
    stored, wanted = (graph_of(build(generate(flags, "prompt\na\n").sweep)) for flags in ("", "--timeout 9"))
    assert is_earlier_build(stored, wanted)
    assert [node.flowq.timeout for node in with_policies(stored, wanted).nodes] == [None, None, 9]
