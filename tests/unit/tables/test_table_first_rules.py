"""A job keeps its rows in every later version. flowq/tables/__init__.py explains how.

first_rules.jsonl has small files with the rows that flowq 0.1.0 gave for them, or null where it refused. Never change a
line: if one fails, the new reading belongs behind `TableSource.use_new_rule()`.
"""

import io
import json
from pathlib import Path

from flowq.protocol.errors import FlowqError
from flowq.tables.source import TableOptions
from flowq.tables.table import Table

CASES = list(map(json.loads, Path(__file__).with_name("first_rules.jsonl").read_text().splitlines()))


def table(case, first_rules=False):
    options = {name: tuple(value) if isinstance(value, list) else value for name, value in case["options"].items()}
    data = case["text"].encode(case["encoding"])
    return Table(case["name"], lambda: io.BytesIO(data), TableOptions(**options), first_rules=first_rules)


def rows(table):
    return [[row["row"], row.get("prompt"), row["settings"], row.get("variables")] for row in table]


def test_the_first_rules_give_the_rows_that_the_first_release_gave():
    accepted = [case for case in CASES if case["rows"]]
    assert len(accepted) > 100
    for case in accepted:
        assert rows(table(case, first_rules=True)) == case["rows"], case


def test_a_table_is_left_to_the_coordinator_only_if_the_first_release_gave_the_same_rows():
    left = 0
    for case in CASES:
        try:
            (today := table(case)).survey()
        except FlowqError:
            continue
        if today.suits_coordinator:
            left += 1
            assert rows(today) == case["rows"], case
    assert left > 50
