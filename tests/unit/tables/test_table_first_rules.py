"""A job keeps its rows in every later version. flowq/tables/__init__.py explains how.

first_rules.jsonl has small files with the rows that flowq 0.1.0 gave for them, or null where it refused. Never change a
line: if one fails, the new reading belongs behind `TableSource.use_new_rule()`.
"""

import io
import json
from pathlib import Path

import pytest

from flowq.protocol.errors import FlowqError
from flowq.tables.source import TableOptions
from flowq.tables.table import Table
from table_files import (
    A1111,
    CANOE,
    CIVITAI,
    HERON,
    INFOTEXT,
    KOHYA,
    MERGED,
    WREN,
    brief,
    table,
)

CASES = list(map(json.loads, Path(__file__).with_name("first_rules.jsonl").read_text().splitlines()))


def table_of(case, first_rules=False):
    options = {name: tuple(value) if isinstance(value, list) else value for name, value in case["options"].items()}
    data = case["text"].encode(case["encoding"])
    return Table(case["name"], lambda: io.BytesIO(data), TableOptions(**options), first_rules=first_rules)


def rows(table):
    return [[row["row"], row.get("prompt"), row["settings"], row.get("variables")] for row in table]


def test_the_first_rules_give_the_rows_that_the_first_release_gave():
    accepted = [case for case in CASES if case["rows"]]
    assert len(accepted) > 100
    for case in accepted:
        assert rows(table_of(case, first_rules=True)) == case["rows"], case


def test_a_table_is_left_to_the_coordinator_only_if_the_first_release_gave_the_same_rows():
    left = 0
    for case in CASES:
        try:
            (today := table_of(case)).survey()
        except FlowqError:
            continue
        if today.suits_coordinator:
            left += 1
            assert rows(today) == case["rows"], case
    assert left > 50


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
