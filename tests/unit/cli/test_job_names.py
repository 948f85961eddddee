import pytest

from flowq.sweeps.options import SweepOptions
from flowq.sweeps.rows.sources import TableRows
from flowq.tables.source import TableOptions


@pytest.mark.parametrize(
    ("prompts", "name"),
    [
        (["a fox, f/1.8 v2.1"], "a fox, f/1.8 v2.1"),
        (["a\n\x1b[1mfox", "an owl", "a heron"], "a [1mfox (+2)"),
        (["鶴" * 100], "鶴" * 39 + "…"),
    ],
)
def test_a_job_without_a_table_is_named_after_its_first_prompt_and_its_sheets_are_not(prompts, name):
    reading = TableOptions(prompts=tuple(prompts))
    rows = TableRows(SweepOptions(reading=reading), reading, lambda name: False)
    assert (rows.job_name, rows.name) == (name, "prompts")  # A sheet's title is part of the workflow's id.
