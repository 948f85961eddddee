"""Checks the source images, masks and control images that rows name."""

from collections.abc import Iterator
from pathlib import Path

from flowq.nodes.generation.tables.files import RowFiles
from flowq.protocol.errors import FlowqError
from flowq.protocol.values import Values
from flowq.protocol.wording import counted
from flowq.sweeps.flags.catalog import Catalog
from flowq.sweeps.flags.settings import Flags
from flowq.tables.settings import FILES, is_engine_input
from flowq.tables.table import Row

_SIDES = frozenset({"width", "height"})
_LARGE = 4_500_000
"""Pixels. Few models draw more, and a camera takes several times as many."""


class FileChecks:
    """Opens the files that rows name, and counts the rows that have each kind."""

    def __init__(self, flags: Flags, catalog: Catalog, folder: Path) -> None:
        self._flags, self._catalog, self._folder = flags, catalog, str(folder)
        self.names = list(FILES)
        """The settings whose cells are paths, as far as the rows have shown."""
        self._asked: set[tuple[str, int]] = set()
        self.finder = RowFiles(catalog.paths.files(), self._folder, self.names)
        self.rows = self.with_image = self.with_control = self._lost_strengths = self._large = 0
        self.has_references, self._first_large = False, ""

    def check(self, row: Row) -> None:
        """Raises FlowqError for a row whose files cannot be used."""
        if settings := row["settings"]:
            self._learn_names(settings)
            found = self.finder.images(settings)
            self.with_image += bool(found.get("image"))
            self.has_references |= len(found.get("image", ())) > 1
            self.with_control += "control" in found
            self._lost_strengths += "strength" in settings and not found.get("image")
            source = (found.get("image") or [found.get("control")])[0]
            if source and source["width"] * source["height"] > _LARGE and settings.keys().isdisjoint(_SIDES):
                self._large += 1
                self._first_large = self._first_large or f"{source['width']}x{source['height']} in row {row['row']}"
        self.rows += 1

    def _learn_names(self, settings: Values) -> None:
        models = len(self._catalog.models)
        if new := [name for name in settings if "." in name and (name, models) not in self._asked]:
            self._asked.update((name, models) for name in new)
            taken = self._catalog.file_inputs(list(filter(is_engine_input, new)))
            self.names += [name for name in taken if name not in self.names]

    def notes(self) -> Iterator[str]:
        """Once every row has been read. Raises FlowqError for a flag that has nothing to act on."""
        flags, without = self._flags, self.rows - self.with_image
        if not self.with_image and ("strength" in flags.swept or "strength" in flags.defaults):
            raise FlowqError(
                "The strength says how much of a source image is redrawn, and no row has one. "
                "Give a folder of photos or --map image=COLUMN, or leave the strength out. "
                "For an image that a ComfyUI workflow loads itself, set its sampler's input, as in 3.denoise."
            )
        if flags.fixed.get("controlnet") and not self.with_control:
            raise FlowqError("--controlnet needs a control image for each row. Give --map control=COLUMN.")
        if self.with_image and without:
            same = ", alike at every strength" * ("strength" in flags.swept)
            instead = (
                "a ComfyUI workflow keeps its own there" if self._catalog.has_comfyui else "drawn from the prompt alone"
            )
            yield f"No source image in {counted(without, 'row')}: {instead}{same}."
        if self._lost_strengths:
            yield f"The strength has no effect in {counted(self._lost_strengths, 'row')} with no source image."
        if self.with_control and self.rows > self.with_control:
            yield f"No control image in {counted(self.rows - self.with_control, 'row')}: drawn without one."
        if self._large and _SIDES.isdisjoint({*flags.defaults, *flags.swept}):
            yield (
                f"Without --size an image has the size of its source, which in {counted(self._large, 'row')} is more "
                f"than most models can draw, such as {self._first_large}. Give --size."
            )
