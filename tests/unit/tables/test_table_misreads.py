"""Files that could be taken for something else: each is read rightly, or the user is told."""

import json

import pyarrow
import pyarrow.parquet
import pytest

from flowq.protocol.schedulers import scheduler_named
from flowq.tables.table import Table
from table_files import (
    A1111,
    CANOE,
    CIVITAI,
    FLAT,
    HERON,
    INFOTEXT,
    KOHYA,
    MERGED,
    SNAIL,
    TOML,
    WREN,
    YAML,
    brief,
    parquet,
    read,
    table,
    xlsx,
)


@pytest.mark.parametrize(
    ("name", "content", "options"),
    [
        ("a.txt", A1111, {}),
        ("a.txt", A1111.replace('"', "").replace("--seed ", "--seed="), {}),
        ("stdin", KOHYA, {}),
        ("a.txt", INFOTEXT.replace("\n", "\r\n").encode("utf-16"), {}),
        ("a.md", "Prompt 1:\n" + INFOTEXT.replace("Steps", "Parameters:\nSteps").replace(", Seed", "\nSeed"), {}),
        ("a.txt", A1111.replace(" --", "\xa0--").replace("--prompt ", "--prompt\xa0"), {}),
        ("a.txt", KOHYA.replace(" --", "\xa0--"), {}),
        ("a.txt", INFOTEXT.replace(": ", ":\xa0").replace(" prompt", "\xa0prompt"), {}),
        ("a.yaml", f"```yaml\n{YAML}```\n", {}),
        ("a.toml", TOML, {}),
        ("a.yml", YAML, {}),
        ("a.json", {"items": [CIVITAI], "metadata": {}}, {"column": "meta.prompt"}),
        ("a.jsonl", f"{json.dumps(CIVITAI)}\n{{}}\n", {}),
        ("a.json", {"defaults": SNAIL | {"seed": 1}, "prompts": [{"prompt": HERON, "noise_seed": 9}]}, {}),
        ("a.json", [{"prompt": HERON, "steps": 12, "params": SNAIL | {"steps": 1}}], {}),
        ("a.json", {"run": SNAIL, "prompts": [HERON]}, {"map": tuple(f"{name}=run.{name}" for name in SNAIL)}),
        ("stdin", parquet(FLAT), {}),
        ("a.parquet", parquet({"meta": [CIVITAI["meta"]]}), {}),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 12 else "",
)
def test_each_tools_form_gives_the_prompt_and_its_settings(name, content, options):
    assert read(name, content, **options)[0] == [(HERON, SNAIL)]


@pytest.mark.parametrize(
    ("name", "content", "rows", "note"),
    [
        ("a.txt", f"# birds\n{HERON}\n#a gull\n##\n", [HERON, "#a gull"], "skipped 2 comments from line 1 on. Line 3"),
        ("a.txt", "--prompt 'a \"b\" --c' --n_iter 2 --batch_size 3\nd", [('a "b" --c', {"count": 6}), "d"], "--c"),
        ("a.txt", r'--prompt "a \(b\) \"c\"" --sd_model x', ['a \\(b\\) "c"'], ""),
        ("a.txt", "--prompt a dog's bowl --seed -1", [("a dog's bowl", {"seed": -1})], ""),
        ("a.txt", "a --l 1 --g 3.5 --fs 3\nb --s 4", [("a", {"guidance": 3.5}), ("b", {"steps": 4})], ""),
        ("a.txt", "a cat --ar 3:2 --w 9 --h 9\na dog --s 250", ["a cat --ar 3:2 --w 9 --h 9", "a dog --s 250"], "--ar"),
        ("a.txt", "a dog --s 250", ["a dog --s 250"], "flags such as --s stay"),
        (
            "a.txt",
            "a\nb\nSteps: 1, Seed: 2\nTemplate: {a|b}\n\nc\nNegative prompt: x\nd\nNegative prompt: y\n\ne\nf",
            [("a\nb", {"steps": 1, "seed": 2}), *((p, {"negative_prompt": n}) for p, n in ("cx", "dy")), "e", "f"],
            "lines 1-2 are one prompt",
        ),
        ("a.txt", "1. a cat\n2. a dog", ["1. a cat", "2. a dog"], "numbers or bullets"),
        ("a.txt", "a cat,\nat dusk\n\na dog", ["a cat,", "at dusk", "a dog"], "line 1 ends in a comma"),
        ("a.txt", "Birds:\na wren", ["Birds:", "a wren"], 'line 1, "Birds:", counts as a prompt'),
        ("stdin", '[{"prompt": a}]', ['[{"prompt": a}]'], "--input-format json"),
        ("a.md", "| prompt | id |\n|:--|---|\n| a cat | 1 |", ["a cat"], ""),
        ("a.yaml", 'birds:\n  - a heron in reeds\n  - "a wren: on a gate"', [HERON, "a wren: on a gate"], ""),
        ("stdin", f"prompts:\n- {HERON}\n", [HERON], ""),
        ("a.yaml", f"{HERON}\n{WREN}\n", [HERON, WREN], ""),
        ("a.yaml", "prompt: a\n---\nprompt: b\n", ["a", "b"], ""),
        ("a.yaml", "[no, 007, 12:30, 1.50, 2024-01-02, 7]", ["no", "007", "12:30", "1.50", "2024-01-02", "7"], ""),
        ("a.yaml", "- the #1 fan\n", ["the"], 'on line 1, "#1" starts a comment'),
        ("a.yaml", "prompts: [a]\nprompts: [b]\n", ["b"], 'the key "prompts" twice'),
        ("a.csv", "id,prompt,notes\n1,a cat\n2,a wren, ink drawing", ["a cat", "a wren"], "at a comma in 1 row (2)"),
        ("a.csv", "prompt,negative\na wren, ink", [("a wren", {"negative_prompt": " ink"})], '" ink" is read as'),
        ("a.csv", "prompt,sampler,scheduler\na,DPM++ 2M,Karras\nb,Euler,Automatic", [
            ("a", {"scheduler": "DPM++ 2M Karras"}), ("b", {"scheduler": "Euler"}),
        ], ""),
        ("a.csv", "prompt,eval_seed,sdCFG,sd_width,sd_height\na,4,9,512,768", ["a"],
         "--map seed=eval_seed --map guidance=sdCFG --map width=sd_width --map height=sd_height"),
        ("a.csv", "prompt,seeds\na,4", [("a", {"seed": 4})], "--map count=seeds"),
        ("a.csv", "prompt,seeds\na,4\nb,1234", [("a", {"seed": 4}), ("b", {"seed": 1234})], ""),
        ("a.csv", "prompt,model\na car,Civic", [("a car", {"model": "Civic"})], "--ignore-column model"),
        ("a.csv", "description,size\na shoe,42", [("a shoe", {"width": 42, "height": 42})], "--ignore-column size"),
        ("a.csv", f"caption,upsampled_prompt\na cat,{HERON}", ["a cat"], "could both be the prompt"),
        ("a.csv", "prompt\n# birds\na wren", ["# birds", "a wren"], '"# birds" counts as a prompt'),
        ("a.json", {"description": "Set for May", "items": [HERON, WREN]}, [HERON, WREN], "taken for a title"),
        ("a.json", {"birds": [HERON, WREN], "text": ["OPEN"], "boats": [CANOE]}, [HERON, WREN, "OPEN", CANOE], "every"),
        ("a.json", {"sets": {"birds": {"seed": 1, "prompts": [HERON]}, "boats": [CANOE], "tags": ["x"]}},
         [(HERON, {"seed": 1}), CANOE], 'not read as prompts or settings: "sets.tags"'),
        ("a.json", [{"seed": 1, "prompts": ["a", {"text": "b"}]}], [("a", {"seed": 1}), ("b", {"seed": 1})], ""),
        ("a.json", {"a.png": {"p": "a", "se": 7, "c": 9.0, "st": 12, "sa": "k_euler"}},
         [("a", {"seed": 7, "guidance": 9, "steps": 12, "scheduler": "k_euler"})], ""),
        ("a.json", {"birds": [HERON], "text": ["OPEN"]}, ["OPEN"], 'and "birds" for no prompts'),
        ("a.json", {"models": [{"description": CANOE}], "prompts": ["a", "b"]}, ["a", "b"], ""),
        ("a.json", {"captions": ["x"], "prompts": ["a", "b"]}, ["a", "b"], ""),
        ("a.json", {"description": "May", "items": [{"meta": {"prompt": "a"}}]}, ["a"], "taken for a title"),
        ("a.yaml", "%YAML 1.1\n---\n- a", ["a"], ""),
        ("a.json", {"a.png": "a cat", "b.png": "a dog"}, ["a cat", "a dog"], "each value"),
        ("a.json", {"parameters": {"model": "gpt", "temperature": 1}, "prompts": ["a"]}, ["a"], '"parameters"'),
        ("a.json", [{"prompt": "a", "source": {"seed": 4}}], ["a"], "--map seed=source.seed"),
        ("a.json", '{"prompts": [ // mine\n "a", /* and */ "b",\n]}', ["a", "b"], ""),
        ("a.xlsx", MERGED, [
            *((prompt, {"negative_prompt": "blurry", "steps": 12}) for prompt in (HERON, WREN)), (CANOE, {"steps": 3}),
        ], ""),
        ("a.xlsx", xlsx([["prompt"], '<row hidden="1" r="2"><c r="A2"><v>5</v></c></row>', ["a"]]), ["5", "a"],
         "1 row that the sheet hides or filters out will run too (2)"),
        ("a.xlsx", xlsx([["prompt", "id"], ["a", "<f>ROW()</f>"], ["", "<f>ROW()</f>"]]), ["a"], ""),
        ("a.xlsx", xlsx([["prompt", "seed"], ["a", "<f>1-1</f><v>0</v>"]]), [("a", {"seed": 0})], ""),
        ("a.parquet", parquet({
            "prompt": pyarrow.array(["a", "b"]).dictionary_encode(), "seed": [2.0, float("nan")],
            "cfg": pyarrow.array([7.1, None], pyarrow.float32()), "image": [{"bytes": b"\xff", "path": "a.png"}] * 2,
            "made": pyarrow.array([1, 2], pyarrow.timestamp("ns")),
        }), [("a", {"seed": 2, "guidance": 7.1}), "b"], 'passed over the bytes in "image.bytes"'),
    ],
    ids=lambda value: value[:24] if isinstance(value, str) else "",
)  # fmt: skip
def test_a_file_gives_its_rows_and_a_note_on_whatever_was_open(name, content, rows, note):
    found, notes = read(name, content)
    assert found == rows
    assert note in notes if note else not notes


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.csv", f'prompt, negative, seed\n"{HERON}, ink", blurry, 1'),
        ("a.csv", f"prompt_id,text,prompt_type,seed_word,count_text\np1,{HERON},a long one,oak,two"),
        ("a.csv", f"prompt,size,model,file_name\n{HERON},64x64,org/name,001.png"),
        ("a.txt", "a cat -- at dusk\nsteps: a stone staircase\nnegative space, a vase,\nmasterpiece,"),
        ("a.json", {"description": HERON, "tags": ["bird", "water"]}),
        ("a.json", {"name": "birds", "captions": [HERON], "labels": ["a", "b"]}),
        ("a.json", {"prompt": [HERON], "translation": [WREN]}),
    ],
)
def test_a_file_that_only_resembles_those_is_read_as_ever_and_without_a_word(name, content):
    assert read(name, content) == (brief(table(name, content, first_rules=True)), "")


def test_the_samplers_of_diffusiondb_and_kohya_are_known():
    assert list(map(scheduler_named, ["k_euler_ancestral", "k_euler_a", "plms"])) == ["Euler a", "Euler a", "PNDM"]


def test_flags_choose_the_other_reading():
    assert read("a.csv", "prompt,seeds\na,4", map=("count=seeds",)) == ([("a", {"count": 4})], "")
    assert read("a.txt", KOHYA, format="txt") == (KOHYA.splitlines(), "")
    sets = {"train": [{"prompt": HERON, "seed": 1}], "test": [{"prompt": WREN}], "more": {"boats": [CANOE]}}
    assert read("a.json", sets, column="train.prompt")[0] == [(HERON, {"seed": 1})]
    assert read("a.json", sets, column="more.boats")[0] == [CANOE]
    assert read("a.json", {"description": CANOE, "items": [HERON]}, column="description")[0] == [CANOE]
    grouped = table("a.json", {"birds": [HERON, WREN], "text": ["OPEN"]}, variables=("prompt", "category"))
    assert [row["variables"]["category"] for row in grouped] == ["birds", "birds", "text"]


def test_skipping_rows_with_unquoted_commas_warns_of_those_that_remain():
    rows, notes = read("a.csv", "prompt,notes\n1girl,solo,ink\n1boy,solo\n", skip_bad_rows=True)
    assert rows == ["1boy"] and "Those that were not skipped may be cut" in notes


def test_a_column_of_files_that_exist_is_offered_to_map(tmp_path):
    for name in ("a.jpg", "m.png"):
        (tmp_path / name).touch()
    (tmp_path / "t.csv").write_text("prompt,output,my photo,mask,denoise\nx,out.png,a.jpg,m.png,0.5\n")
    (note,) = Table.at(tmp_path / "t.csv").survey().notes
    assert note.endswith("--map 'image=my photo' --map mask=mask --map strength=denoise")
