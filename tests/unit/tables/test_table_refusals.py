"""Files that cannot be read rightly are refused, with the cause."""

import re
import sys

import pytest

from flowq.protocol.errors import FlowqError
from flowq.tables.source import MAX_CELL
from table_files import FLAT, parquet, read, xlsx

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
        ("a.parquet", "404: Not Found", "is damaged or is not a Parquet file"),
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
