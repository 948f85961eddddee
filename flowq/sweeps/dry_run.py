"""What a sweep would make, as data."""

from typing import Any

from pydantic import BaseModel, ConfigDict

from flowq.protocol.jobs import UpdateCounts
from flowq.sweeps.describing import first_items, interpretation
from flowq.sweeps.sweep import Sweep

LISTED_PROMPTS = "the list of prompts"
"""What messages call prompts that came from no flag."""


class DryRun(BaseModel):
    """What `generate` would make, and how it understood the table and the options. Nothing was started."""

    model_config = ConfigDict(use_attribute_docstrings=True)

    count: int
    """How many images it makes, without contact sheets."""
    rows: int
    """How many rows of the table it uses."""
    summary: list[str]
    """In sentences: what the count is made of, which columns are used, and the settings that each model gets."""
    warnings: list[str]
    """Choices that flowq made where the table was ambiguous, and settings that would have no effect."""
    items: list[dict[str, Any]]
    """The first images' settings, as `flowq generate --dry-run --json` gives them."""
    update: UpdateCounts | None = None
    """What `update` would do to the job, if that exists."""


def dry_run_of(sweep: Sweep, update: UpdateCounts | None = None) -> DryRun:
    said, items = list(interpretation(sweep)), first_items(sweep, in_full=True)
    return DryRun(
        count=sweep.count, rows=sweep.survey.rows, summary=said, warnings=sweep.notes, items=items, update=update
    )
