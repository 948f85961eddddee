"""Adds to a table's rows what no row tells by itself, and makes an item of each image where their numbers differ."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

from flowq.nodes.generation.tables.equal_rows import EqualRows
from flowq.nodes.generation.tables.files import RowFiles
from flowq.nodes.generation.tables.recipe import Recipe
from flowq.protocol.errors import FlowqError
from flowq.protocol.values import Values

MOST_EXPANDED = 10_000_000
"""Of a job's images, under `--expand all`."""


@contextmanager
def temporary_space() -> Iterator[None]:
    """Around a pass over the rows, which keeps what it learns in temporary files."""
    from flowq.output.scratch import as_disk_errors

    try:
        with as_disk_errors():
            yield
    except FileNotFoundError:
        raise
    except OSError as error:
        raise FlowqError(f"The rows could not be checked: {error}. Free some space, or set TMPDIR.") from None


@dataclass(frozen=True, slots=True)
class Preparation:
    """The pass over the rows at submission, which adds their files, their identities and their numbers of images."""

    files: list[str]
    """The settings that name files."""
    finder: RowFiles | None = None
    """Without it, their paths stay as they are."""
    on_bad_files: Callable[[Values, FlowqError], None] = lambda row, error: None
    """The row is left out, unless this raises."""
    repeats: bool = False
    recipe: Recipe | None = None
    """If rows differ in their number of images."""

    def rows(self, rows: Iterable[Any]) -> Iterator[Values]:
        with ExitStack() as stack:
            equal = stack.enter_context(EqualRows(self.files)) if self.repeats else None
            for row in rows:
                row = row | equal.identify(row) if equal else row
                try:
                    images = self.finder.images(row["settings"]) if self.finder else None
                except FlowqError as error:
                    self.on_bad_files(row, error)
                    continue
                row = row | {"settings": row["settings"] | images} if images else row
                yield row | lengths_of(row, self.recipe) if self.recipe else row


def lengths_of(row: Values, recipe: Recipe) -> Values:
    """`expansions` has an entry for each combination of the swept values, or one for all where they are the same."""
    seeds = row["settings"].get("count", recipe.seeds)
    expansions = recipe.expansions(row) if recipe.enumerates else [1]
    images = seeds * (sum(expansions) if recipe.enumerates else recipe.combinations)
    return {"seeds": seeds, "images": images, "expansions": expansions if len(set(expansions)) > 1 else expansions[:1]}


def each_image(rows: Iterable[Values]) -> Iterator[Values]:
    """Of rows that have their lengths. A row's expansions come in turn, as if they were rows of their own."""
    position = index = 0
    for row in rows:
        expansions, seeds, first = row.pop("expansions"), row["seeds"], index
        if not row["images"]:
            continue
        repeated = row["images"] // seeds // sum(expansions)
        for expansion in range(max(expansions)):
            for combination in range(len(expansions) * repeated):
                for offset in range(seeds if expansion < expansions[combination % len(expansions)] else 0):
                    place = {"variant": combination * seeds + offset, "expansion": expansion, "n": index - first}
                    yield row | place | {"position": position, "index": index}
                    index += 1
            position += 1
