"""Counts a sweep's images row by row, and notices those that would be drawn twice."""

import functools
import math
from collections.abc import Iterator

from flowq.nodes.generation.tables.equal_rows import EqualRows
from flowq.nodes.generation.tables.files import RowFiles, is_path
from flowq.nodes.generation.tables.preparing import MOST_EXPANDED, lengths_of
from flowq.nodes.generation.tables.recipe import Recipe
from flowq.protocol.errors import FlowqError
from flowq.protocol.values import Values
from flowq.protocol.wording import counted
from flowq.sweeps.checks.duplicates import Duplicates, FileContents
from flowq.sweeps.flags.settings import Flags
from flowq.sweeps.options import SweepOptions
from flowq.tables.settings import PER_ROW_SEED

_COMPARED_APART = frozenset({"seed", "count", "negative_prompt", "style"})
_MOST_SEEDS_OF_A_ROW = 100
_MOST_FURTHER_SEEDS = 20_000
"""Choices are made for the first seed of every row, and in all for this many others."""


class ImageCounter:
    """Counts the images of each row that it is given, for one model, and warns of rows that repeat others.

    Two rows repeat each other if they have the same prompts after templates and styles, the same settings, files with
    the same bytes, and a seed in common. Random choices are compared for a limited number of seeds, so that count is a
    lower bound. With `--expand all`, rows are compared as they are written.
    """

    def __init__(self, options: SweepOptions, flags: Flags, recipe: Recipe, files: RowFiles) -> None:
        """While the rows are read, the Sweep adds to the names of `files`, and gives `recipe` its resolver."""
        self._options, self._flags, self._recipe, self._files = options, flags, recipe, files
        self._combinations = recipe.combinations
        self.images = self.prompts = 0
        """`prompts` are the rows, or what --expand all makes of them."""
        self.is_uneven = self.has_own_seeds = False
        self._largest, self._largest_row = 0, 0
        self._duplicates = Duplicates()
        self._equal: EqualRows | None = None
        self._contents: FileContents | None = None
        self._content_of = functools.lru_cache(maxsize=256)(self._read_content)  # Many rows may share a mask.
        self._left_out = _COMPARED_APART | flags.swept
        self._further_seeds = self._rows_with_job_seed = 0

    def add(self, row: Values, has_choices: bool) -> None:
        settings, recipe = row["settings"], self._recipe
        seeds, prompts = settings.get("count", recipe.seeds), 1
        images = seeds * self._combinations
        if has_choices and recipe.enumerates:
            lengths = lengths_of(row, recipe)
            images, prompts = lengths["images"], max(lengths["expansions"])
            self.is_uneven |= len(lengths["expansions"]) > 1
            if images > self._largest:
                self._largest, self._largest_row = images, row["row"]
        self.is_uneven |= seeds != recipe.seeds
        self.images, self.prompts = self.images + images, self.prompts + prompts
        if is_drawn := has_choices and not recipe.enumerates:
            self._equal = self._equal or EqualRows(self._files.names)
            row = row | self._equal.identify(row) | {"seeds": seeds}
        seed = 0 if "seed" in self._flags.swept else settings.get("seed")
        self.has_own_seeds |= settings.get("seed") == PER_ROW_SEED
        if seeds and seed != PER_ROW_SEED and (seed is not None or not recipe.seed_per_row):
            self._rows_with_job_seed += seed is None
            self._remember(row, seed, seeds, is_drawn)

    def _remember(self, row: Values, seed: int | None, seeds: int, is_drawn: bool) -> None:
        """The first combination of the swept values stands for all."""
        own = self._own_settings(row["settings"]) if row["settings"] else []
        others = own, seed is None and self._options.random_seed
        start = self._flags.defaults.get("seed", 0) if seed is None else seed
        if not is_drawn:
            draft = self._recipe.draft(row, 0)
            self._duplicates.add((draft.prompt, draft.negative, others), start, seeds, row["row"])
            return
        # Equal rows get choices of their own, which may still fall alike.
        seeds = min(seeds, _MOST_SEEDS_OF_A_ROW, 1 + _MOST_FURTHER_SEEDS - self._further_seeds)
        self._further_seeds += seeds - 1
        for item in (self._recipe.settle(0, row, offset) for offset in range(seeds)):
            self._duplicates.add((item["prompt"], item["negative_prompt"], others), item["seed"], 1, row["row"])

    def _own_settings(self, settings: Values) -> list[tuple[str, object]]:
        """Those in which a row differs from the flags. A file counts by its content."""
        own = {name: v for name, v in settings.items() if name not in self._left_out}
        for name in own.keys() & self._files.names:
            if is_path(paths := own[name]):
                own[name] = [self._content_of(str(path)) for path in (paths if isinstance(paths, list) else [paths])]
        return sorted(pair for pair in own.items() if pair[1] != self._flags.defaults.get(pair[0]))

    def _read_content(self, written: str) -> tuple[int, bytes]:
        self._contents = self._contents or FileContents()
        return self._contents.key(self._files.locate(written))

    def notes(self) -> Iterator[str]:
        """Once every row has been read. Raises FlowqError for a job that would make nothing, or too much."""
        models = max(len(self._flags.compared), 1)
        if self._equal:
            self._equal.close()
        if self._contents:
            self._contents.close()
        if not self.images:
            raise FlowqError("Every row's count is 0, so there is nothing to draw. Give some row a count above 0.")
        if self._largest and self.images * models > MOST_EXPANDED:
            raise FlowqError(
                f"--expand all would make {_large(self.images * models)} images, and the most is {MOST_EXPANDED:,}. "
                f"Row {self._largest_row} alone makes {_large(self._largest * models)}. Draw a sample with "
                "--expand random and --seeds N, or write {~a|b} and __~name__ for the choices to leave to chance."
            )
        if found := self._duplicates.found():
            repeated, row, other = found
            images = counted(repeated * self._combinations * models, "image")
            if self._equal:  # Choices are made by chance, and perhaps with a seed that is yet to be drawn.
                images = f"About {images}" if self._options.random_seed else f"At least {images}"
            yield (
                f"{images} would be drawn twice: row {row} makes the very same as row {other}. "
                f"For images that differ, {self._remedy()}."
            )
        elif self._options.random_seed and self._rows_with_job_seed > 1:
            yield (
                f"--seed random draws one seed for the job, so {self._rows_with_job_seed:,} rows start from the same "
                "noise. For a seed for each row, add --seed-mode per-row."
            )

    def _remedy(self) -> str:
        if self._recipe.seed_per_row or "seed" in self._flags.swept:
            return "remove one of the two, or change its prompt or seed"
        return "give --seed-mode per-row, or each row its own seed"


def _large(number: int) -> str:
    return f"{number:,}" if number < 10**24 else f"about 10^{math.log10(number):.0f}"
