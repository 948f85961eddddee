import io
import json

import pytest

from flowq.protocol.errors import FlowqError
from flowq.tables.other_tools.infotext import read_infotext
from flowq.tables.source import MAX_CELL, TableOptions
from flowq.tables.table import Table


def table(name, content, has_input=None, **options):
    return Table(name, lambda: io.BytesIO(content.encode()), TableOptions(**options), has_input=has_input)


def rows(name, content, **options):
    opened = table(name, content, **options)
    count, found = opened.survey().rows, list(opened)
    assert count == len(found)
    return found


def settings(name, content, **options):
    return [row["settings"] for row in rows(name, content, **options)]


def test_a_row_keeps_all_its_cells():
    assert rows("a.csv", "sku,,prompt,sku\n007,x,a cat,b\n8,,a dog\n")[0]["columns"] == {
        "sku": "007", "2": "x", "prompt": "a cat", "sku 4": "b",
    }  # fmt: skip
    row = {"tag": "count", "include": [{"class": "cat", "count": 2}], "meta": {"text": "two cats"}, "n": None}
    assert rows("a.jsonl", f"{json.dumps(row)}\n" * 2, column="meta.text")[0]["columns"] == row


def test_cells_that_no_store_takes_do_not_stop_a_row_that_does_not_use_them():
    blob = {"type": "file", "sha256": "a" * 64, "size": 1}
    row = {"prompt": "a", "nan": [float("nan")], "id": 2**70, "cut": "x\ud83d\0", "blob": blob}
    opened = table("a.json", json.dumps([row | {"photo": "x" * (MAX_CELL + 1)}]))
    assert '"photo" has cells too large' in opened.survey().notes[0]
    assert next(iter(opened))["columns"] == {
        "prompt": "a", "nan": [None], "id": str(2**70), "cut": "x\ufffd", "blob": json.dumps(blob),
    }  # fmt: skip


def test_a_mapped_column_replaces_the_one_of_that_name():
    content = "Report\nsku,words,seed,eval seed,steps,side,width\n1,a cat,5,7,3,256,9\n"
    flags = ("prompt=words", "seed=Eval_Seed", "count=steps", "size=6")
    assert settings("a.csv", content, map=flags) == [{"seed": 7, "count": 3, "width": 256, "height": 256}]
    assert table("a.csv", content, map=flags).survey().unused == ["sku", "seed", "width"]


def test_files_strength_and_count_are_settings_only_when_mapped():
    content = 'prompt,image,ref,mask,strength,count\na,x.png,"[""y.png"", ""z.png""]",m.png,"45%",0\nb,,y.png,,,\n'
    assert settings("a.csv", content) == [{}, {}]
    flags = ("image=image", "image=ref", "mask=mask", "control=image", "strength=strength", "count=count")
    assert settings("a.csv", content, map=flags) == [
        {"image": ["x.png", "y.png", "z.png"], "mask": "m.png", "control": "x.png", "strength": 0.45, "count": 0},
        {"image": ["y.png"]},
    ]


def test_a_path_reaches_into_json():
    content = '{"prompt": "a", "run": {"seeds": [4, 5], "sigmas": [1, 0.5]}}\n{"prompt": "b", "seed": 1}\n'
    flags = ("seed=run.seeds.1", "pipeline.sigmas=run.sigmas")
    assert settings("a.jsonl", content, map=flags) == [{"seed": 5, "pipeline.sigmas": [1, 0.5]}, {}]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["seed"], "write a setting and its column"),
        (["sead=a"], 'Did you mean "seed"'),
        (["a=seed"], "The setting comes first: --map seed=a"),
        (["seed=a", "noise_seed=b"], "seed twice"),
        (["seed=c"], 'no column "c"'),
        (["image=a", "image=c"], 'no column "c"'),
        (["strength=b"], "strength goes from 0 to 1"),
    ],
)
def test_a_wrong_map_is_refused(flags, cause):
    with pytest.raises(FlowqError, match=cause):
        rows("a.csv", "prompt,a,b\nx,1,2\n", map=tuple(flags))


def test_a_limit_counts_the_rows_that_run_and_reads_no_further():
    content = "prompt,seed\na,1\nb,x\nc,3\nd,y\n"
    assert [row["row"] for row in rows("a.csv", content, limit=1)] == [1]
    assert [row["row"] for row in rows("a.csv", content, limit=2, skip_bad_rows=True)] == [1, 3]


def test_a_seed_of_minus_one_asks_for_a_seed_by_row():
    assert settings("a.csv", "prompt,seed\na,-1\nb,-1.0\nc,1\n") == [{"seed": -1}, {"seed": -1}, {"seed": 1}]


def test_given_prompts_serve_the_rows_that_have_none():
    found = rows("a.csv", "sku,prompt\n1,\n2,own\n", prompts=("red", "blue"))
    assert [(row["row"], row["columns"]["sku"], row["prompt"]) for row in found] == [
        (1, "1", "red"), (2, "1", "blue"), (3, "2", "own"),
    ]  # fmt: skip
    assert "--ignore-column" in table("a.csv", "sku,description\n1,own\n", prompts=("red",)).survey().notes[0]


def test_the_engine_says_which_columns_are_its_inputs_and_their_text_is_kept():
    content = "3.cfg,Title.text,meta.seed\n3.5,007,1\n4,{a|b} car,2\n"
    opened = table("a.csv", content, has_input=lambda name: not name.startswith("meta"))
    survey = opened.survey()
    assert survey.unused == ["meta.seed"] and "the workflow keeps its own" in survey.notes[0]
    assert [row["settings"] for row in opened] == [
        {"3.cfg": 3.5, "Title.text": "007"}, {"3.cfg": 4, "Title.text": "{a|b} car"},
    ]  # fmt: skip
    assert rows("a.csv", content, map=opened.options.map) == list(opened)


def test_an_images_infotext_gives_its_prompt_its_settings_and_the_rest():
    text = (
        "a heron,\n\nsize: large\nNegative prompt: blurry,\ntext\nSteps: 12, Sampler: DPM++ 2M, Schedule type: Karras, "
        'CFG scale: 5, Seed: 9, Size: 768x512, Model: v1-5, Lora hashes: "a: 1, b: 2", Hashes: {"a": "1", "b": "2"}'
    )
    assert read_infotext(text) == (
        "a heron,\n\nsize: large",
        {
            "negative_prompt": "blurry,\ntext", "steps": 12, "scheduler": "DPM++ 2M Karras", "guidance": 5,
            "seed": 9, "width": 768, "height": 512,
        },
        {"Model": "v1-5", "Lora hashes": "a: 1, b: 2", "Hashes": '{"a": "1", "b": "2"}'},
    )  # fmt: skip
