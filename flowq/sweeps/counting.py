"""Counts a sweep's images row by row, and notices those that would be drawn twice."""

import math
from collections.abc import Iterator

from flowq.nodes.generation.tables.equal_rows import EqualRows
from flowq.nodes.generation.tables.preparing import MOST_EXPANDED, lengths_of
from flowq.nodes.generation.tables.recipe import Recipe
from flowq.protocol.errors import FlowqError
from flowq.protocol.values import Values
from flowq.sweeps.duplicates import Duplicates
from flowq.sweeps.flags import Flags
from flowq.sweeps.options import SweepOptions
from flowq.tables.settings import PER_ROW_SEED
from flowq.tables.source import counted

_NOT_INPUTS = frozenset({"seed", "count"})


class Tally:
    """Its numbers are for one model."""

    def __init__(self, options: SweepOptions, flags: Flags, recipe: Recipe, files: list[str]) -> None:
        """`files` are the settings that name files. The survey adds to those, and gives `recipe` its resolver."""
        self._options, self._flags, self._recipe, self._files = options, flags, recipe, files
        self._combinations = recipe.combinations
        self.images = self.prompts = 0
        """`prompts` are the rows, or what --expand all makes of them."""
        self.is_uneven = self.has_own_seeds = False
        self._largest, self._largest_row = 0, 0
        self._duplicates = Duplicates()
        self._equal: EqualRows | None = None
        self._left_out = _NOT_INPUTS | flags.swept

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
        seed = 0 if "seed" in self._flags.swept else settings.get("seed")
        self.has_own_seeds |= settings.get("seed") == PER_ROW_SEED
        if seed != PER_ROW_SEED and (seed is not None or not recipe.seed_per_row):
            self._remember(row, seed, seeds, has_choices and not recipe.enumerates)

    def _remember(self, row: Values, seed: int | None, seeds: int, is_drawn: bool) -> None:
        defaults, settings = self._flags.defaults, row["settings"]
        own = [pair for pair in settings.items() if pair[0] not in self._left_out and pair[1] != defaults.get(pair[0])]
        words = row.get("prompt"), row.get("variables")
        if is_drawn:  # Equal rows get choices of their own, which may still fall alike. The first image stands for all.
            self._equal = self._equal or EqualRows(self._files)
            first = self._recipe.settle(0, row | self._equal.marks(row))
            words, seeds = (first["prompt"], first["negative_prompt"]), min(seeds, 1)
        is_random = seed is None and self._options.random_seed
        start = defaults.get("seed", 0) if seed is None else seed
        self._duplicates.add((words, sorted(own), is_random), start, seeds, row["row"])

    def notes(self) -> Iterator[str]:
        """Once every row has been read. Raises FlowqError for a job that would make nothing, or too much."""
        models = max(len(self._flags.compared), 1)
        if self._equal:
            self._equal.close()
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

    def _remedy(self) -> str:
        if self._recipe.seed_per_row or "seed" in self._flags.swept:
            return "remove one of the two, or change its prompt or seed"
        return "give --seed-mode per-row, or each row its own seed"


def _large(number: int) -> str:
    return f"{number:,}" if number < 10**24 else f"about 10^{math.log10(number):.0f}"
