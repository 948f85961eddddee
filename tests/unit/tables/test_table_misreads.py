"""Files that could be taken for something else: each is read rightly, or the user is told."""

import io
import json
import re
import sys
import tracemalloc
import zipfile

import pyarrow
import pyarrow.parquet
import pytest

from flowq.protocol.errors import FlowqError
from flowq.protocol.schedulers import scheduler_named
from flowq.tables.source import MAX_CELL, TableOptions
from flowq.tables.styles import Styles
from flowq.tables.table import Table

HERON, WREN, CANOE = "a heron in reeds", "a wren on a gate", "a red canoe"


def opener(content):
    if isinstance(content, list | dict):
        content = json.dumps(content)
    data = content if isinstance(content, bytes) else content.encode()
    return lambda: io.BytesIO(data)


def table(name, content, first_rules=False, **options):
    return Table(name, opener(content), TableOptions(**options), first_rules=first_rules)


def brief(rows):
    return [(row["prompt"], row["settings"]) if row["settings"] else row["prompt"] for row in rows]


def read(name, content, **options):
    """The rows and the notes. A table that the coordinator will read itself has to give it these very rows."""
    opened = table(name, content, **options)
    survey, rows = opened.survey(), list(opened)
    assert survey.rows == len(rows)
    if opened.suits_coordinator:
        assert list(table(name, content, first_rules=True, **options)) == rows
    return brief(rows), " ".join(survey.notes)


def xlsx(rows, after="", book=""):
    """Each row is its XML, or a list of texts, numbers and the XML inside a cell."""

    def cell(place, value):
        if isinstance(value, int):
            return f'<c r="{place}"><v>{value}</v></c>'
        if value.startswith("<"):
            return f'<c r="{place}">{value}</c>'
        return f'<c t="inlineStr" r="{place}"><is><t>{value}</t></is></c>' if value else f'<c r="{place}" s="0"/>'

    body = "".join(
        row if isinstance(row, str) else f'<row r="{n}">{"".join(map(cell, (f"{c}{n}" for c in "ABCD"), row))}</row>'
        for n, row in enumerate(rows, 1)
    )
    main = 'xmlns="http://schemas.openxmlformats.org/spreadsheetml/2006/main"'
    links = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
    link = '<Relationships xmlns="http://schemas.openxmlformats.org/package/2006/relationships">'
    link += f'<Relationship Id="a" Type="{links}/{{}}" Target="{{}}"/></Relationships>'
    sheets = '<sheets><sheet name="S" sheetId="1" r:id="a"/></sheets>'
    with zipfile.ZipFile(data := io.BytesIO(), "w") as archive:
        archive.writestr("_rels/.rels", link.format("officeDocument", "xl/workbook.xml"))
        archive.writestr("xl/workbook.xml", f'<workbook {main} xmlns:r="{links}">{sheets}{book}</workbook>')
        archive.writestr("xl/_rels/workbook.xml.rels", link.format("worksheet", "worksheets/s.xml"))
        archive.writestr("xl/worksheets/s.xml", f"<worksheet {main}><sheetData>{body}</sheetData>{after}</worksheet>")
    return data.getvalue()


def parquet(columns, **options):
    pyarrow.parquet.write_table(pyarrow.table(columns), data := io.BytesIO(), **options)
    return data.getvalue()


SNAIL = {"negative_prompt": "blurry, text", "steps": 12, "guidance": 5, "seed": 9, "width": 768, "height": 512}
RUN = {"negativePrompt": "blurry, text", "steps": 12, "cfgScale": 5, "seed": 9, "Size": "768x512", "Model": "v1"}
CIVITAI = {"id": 1, "width": 1536, "height": 1024, "meta": {"prompt": HERON, **RUN}}
A1111 = '--prompt "a heron in reeds" --negative_prompt "blurry, text" --steps 12 --cfg_scale 5 --seed 9 --width 768 --height 512'  # noqa: E501
KOHYA = "#samples\na heron in reeds --n blurry, text --w 768 --h 512 --d 9 --l 5 --s 12\n"
INFOTEXT = (
    "a heron in reeds\nNegative prompt: blurry, text\nSteps: 12, CFG scale: 5, Seed: 9, Size: 768x512, Model: v1\n"
)
TOML = f"""[prompt]\nwidth = 768\nheight = 512\nsample_steps = 12\nscale = 7\n
[[prompt.subset]]\nprompt = "{HERON}"\nnegative_prompt = "blurry, text"\nseed = 9\nscale = 5\n"""
YAML = """base: &base {size: 768x512, steps: 20}\nprompts:
  - <<: *base\n    prompt: >-\n      a heron\n      in reeds\n    negative: blurry, text\n    steps: 12
    cfg: 5.0\n    seed: 9\n"""
FLAT = {"prompt": [HERON], **{name: [value] for name, value in SNAIL.items()}}
MERGED = xlsx(
    [["prompt", "negative", "steps"], [HERON, "blurry", 12], [WREN], [CANOE, "", 3], [""]],
    '<mergeCells><mergeCell ref="B2:B3"/><mergeCell ref="C2:C3"/><mergeCell ref="A4:A5"/></mergeCells>',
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


BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}, *a{n}]\n" for n in range(40))
STRAY = '<row r="1048576"><c r="XFD1048576"><v>1</v></c></row>'


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.csv", "id,prompt_en,text\n1,a sign that says OPEN,OPEN", '"text" and "prompt_en" could both be the prompt'),
        ("a.txt", '--prompt "a cat --steps 3', "never closed"),
        ("a.txt", "a cat\n" * 300 + "Steps: 3, Seed: 1", "--input-format txt"),
        ("a.txt", "x" * (MAX_CELL + 1), "a cell may have 1,000,000"),
        ("a.py", 'prompts = [\n"a cat",\n]', "source code"),
        ("a.toml", "a cat\n", "not valid TOML"),
        ("a.yaml", BOMB, "its aliases stand for over 200 times"),
        ("a.yaml", "- &a [*a]", "no &a has ended"),
        ("a.yaml", "- !!python/object/apply:os.getcwd []", "has the tag"),
        ("a.yaml", "- a wren: on a gate", "Put quotes around a prompt that holds a colon"),
        ("a.yaml", "- a\n- {red|blue} kite", "line 2: it is not valid YAML"),
        ("a.yaml", "- " + "[" * 150 + "]" * 150, "over 100 levels"),
        ("a.yaml", "- a heron that stands in the reeds\x07", "not valid YAML"),
        ("a.json", '{"a":' * 100_000, "not valid JSON"),
        ("a.json", '{"prompts": ["a" "b"]}', "not valid JSON"),
        ("a.json", '{"prompts": [' + '"a cat",\n' * 200_000 + "b]}", "line 200001: it is not valid JSON"),
        ("a.json", {"3": {"class_type": "KSampler", "inputs": {"text": "a"}}}, "--model comfyui:a.json"),
        (
            "a.xlsx",
            xlsx([["prompt", "seed"], ["a", "<f>ROW()</f><v></v>"]]),
            '"seed": it holds a formula with no saved',
        ),
        ("a.xlsx", xlsx([["prompt"], ["a"], ["<f>A2</f>"]]), "row 2 (line 3)"),
        ("a.xlsx", xlsx([["prompt"], ["<f>B2</f><v>0</v>"]], book='<calcPr fullCalcOnLoad="1"/>'), "no saved result"),
        ("a.xlsx", xlsx([["prompt"], ["a"], STRAY]), "reaches as far as XFD1048576"),
        ("a.parquet", parquet(FLAT)[:-9], "damaged"),
    ],
    ids=lambda value: value[:24] if isinstance(value, str) else "",
)
def test_what_cannot_be_read_rightly_is_refused_with_the_cause(name, content, cause):
    with pytest.raises(FlowqError, match=re.escape(cause)):
        read(name, content)


@pytest.mark.parametrize(
    ("module", "extra", "content"),
    [("yaml", "yaml", "- a"), ("pyarrow", "parquet", parquet(FLAT))],
    ids=["yaml", "parquet"],
)
def test_a_missing_extra_is_refused_with_the_command_that_installs_it(monkeypatch, module, extra, content):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(FlowqError, match=re.escape(f"pip install '.[{extra}]'")):
        read(f"a.{extra}", content)


def test_the_samplers_of_diffusiondb_and_kohya_are_known():
    assert list(map(scheduler_named, ["k_euler_ancestral", "k_euler_a", "plms"])) == ["Euler a", "Euler a", "PNDM"]


def test_flags_choose_the_other_reading():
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


@pytest.mark.parametrize(
    ("name", "content", "options", "rows"),
    [
        ("a.txt", f"# birds\n{A1111}", {}, ["# birds", A1111]),
        ("a.txt", KOHYA, {}, KOHYA.splitlines()),
        ("a.txt", INFOTEXT, {}, INFOTEXT.splitlines()),
        ("a.yaml", "birds:\n  - a wren", {}, ["birds:", "- a wren"]),
        ("a.toml", "[prompt]\nwidth = 8", {}, ["width = 8"]),
        ("a.md", "| prompt | id |\n|---|---|\n| a | 1 |", {}, ["---", "a"]),
        ("a.csv", "file,node,key,sha256,prompt\nf,n,0,0,'@dusk", {}, ["'@dusk"]),
        ("a.csv", "prompt,seed\na,-1\nb,2", {"skip_bad_rows": True}, [("b", {"seed": 2})]),
        ("a.csv", "prompt,pipeline.eta,syntax\na,0.5,a1111", {}, ["a"]),
        ("a.csv", "prompt,sampler,Schedule type\na,Euler,Karras", {}, [("a", {"scheduler": "Euler"})]),
        ("a.json", [CIVITAI], {"column": "meta.prompt"}, [(HERON, {"width": 1536, "height": 1024})]),
        ("a.json", [{"prompts": ["a"]}, "b", {"prompt": "c", "lora": ["x"]}], {"skip_bad_rows": True}, ["b"]),
        ("a.json", {"description": "May", "items": [HERON]}, {}, ["May"]),
        ("a.xlsx", MERGED, {}, [(HERON, {"negative_prompt": "blurry", "steps": 12}), WREN, (CANOE, {"steps": 3})]),
    ],
    ids=lambda value: value[:24] if isinstance(value, str) else "",
)
def test_a_job_of_the_first_release_keeps_the_rows_that_it_had(name, content, options, rows):
    assert brief(table(name, content, first_rules=True, **options)) == rows
    today = table(name, content, **options)
    assert brief(today) != rows and not today.suits_coordinator


def test_a_manifest_gives_what_was_asked_for_each_generated_image():
    made = {"file": "images/a.jpg", "node": "image", "key": [0], "sha256": "0", "prompt": "a", "dtype": "float16"}
    lines = [
        made | {"model": "m", "control": "0" * 64, "files": {"control": "/c.png"}, "pipeline.eta": 0.5, "row": 7},
        made
        | {"model": "ink.safetensors", "width": 128, "steps": 4, "asked": {"model": "comfyui:f.json", "width": 64}},
        made | {"position": 1},
        made | {"made_from": "image"},
        made | {"strength": 0.5},
    ]
    opened = table("manifest.jsonl", "\n".join(map(json.dumps, lines)), skip_bad_rows=True)
    notes = " ".join(opened.survey().notes)
    assert brief(opened) == [
        ("a", {"model": "m", "control": "/c.png", "pipeline.eta": 0.5}),
        ("a", {"model": "comfyui:f.json", "width": 64}),
    ]
    assert opened.fixed == {"dtype": "float16", "format": "jpeg"}
    assert "passed over 2 lines" in notes and "whose path is not recorded" in notes


INK = {"Ink": {"prompt": "{prompt}, ink", "negative_prompt": "colour"}}


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.csv", 'name,positive_prompt,negative_prompt,description\nInk,"{prompt}, ink",colour,For birds'),
        ("a.json", [{"name": "Ink", "preset_data": {"positive_prompt": "{prompt}, ink", "negative_prompt": "colour"}}]),
        ("a.json", INK),
        ("a.yaml", 'Ink:\n  positive: "{prompt}, ink"\n  negative: colour'),
    ],
)
def test_a_style_has_both_its_texts_in_any_tools_file(name, content):
    styles = Styles(name, opener(content))
    assert (styles.by_name, styles.notes) == (INK, [])


def test_a_style_file_says_what_it_does_not_apply():
    assert '"suffix" is not used' in Styles("a.csv", opener("name,suffix,negative\nInk,ink,colour")).notes[0]


def test_the_encoding_flag_serves_whichever_file_is_not_utf8():
    styles = "name,prompt\n먹물,ink\n"
    for encoding in ("cp949", "utf-8"):
        assert list(Styles("a.csv", opener(styles.encode(encoding)), "cp949").by_name) == ["먹물"]
    assert read("a.txt", "붉은 여우", encoding="cp949")[0] == ["붉은 여우"]


LONG = "a fox " * 200 + "x" * 3_000
ROWS = 1_500
LARGE = {
    "list.json": lambda: {"seed": 1, "sets": {"a": {"prompts": [{"prompt": LONG}] * ROWS}}, "steps": 2},
    "by_name.json": lambda: {f"{n}.png": {"prompt": LONG[:1_200]} for n in range(ROWS * 4)},
    "columns.json": lambda: {"prompt": [LONG] * ROWS, "seed": list(range(ROWS))},
    "a.yaml": lambda: "prompts:\n" + f"  - {LONG}\n" * ROWS,
    "a.txt": lambda: f"{LONG}\nSteps: 1, Seed: 2\n" * ROWS,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LARGE)
def test_a_large_document_is_never_held_in_memory(name):
    content = opener(LARGE[name]())
    size = len(content().getvalue())
    tracemalloc.start()
    try:
        count = sum(row["prompt"].startswith("a fox") for row in Table(name, content))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert count == (ROWS * 4 if name == "by_name.json" else ROWS)
    assert peak < size / 2


def test_long_columns_stay_aligned():
    indexed = {"prompt": {str(n): f"{n} {LONG[:99]}" for n in range(2_000)}, "seed": {str(n): n for n in range(2_000)}}
    listed = {name: list(column.values()) for name, column in indexed.items()}
    expected = [(f"{n} {LONG[:99]}", {"seed": n}) for n in range(2_000)]
    assert read("a.json", indexed)[0] == read("a.json", listed)[0] == expected


@pytest.mark.parametrize("around", ['{{"prompts": [{}]}}', '[{{"prompts": [{}]}}]', "[{}]"])
def test_trailing_commas_change_no_text_however_many_there_are(around):
    assert read("a.json", around.format('{"prompt": "a ,] \\",}",},' * 1_000))[0] == ['a ,] ",}'] * 1_000
