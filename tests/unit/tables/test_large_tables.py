"""Long tables are read whole, in memory that does not grow."""

import tracemalloc

import pytest

from flowq.tables.table import Table
from table_files import opener, read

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
