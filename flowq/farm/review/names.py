"""An image's one name, which is its manifest's `file`, and the image that a name or a number means."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import compress, islice
from typing import TYPE_CHECKING, cast

from flowq.farm.review.cache import lazy
from flowq.farm.review.columns import FILE
from flowq.farm.review.interface import no_such_image
from flowq.farm.review.values import Value, text_of
from flowq.output.layouts import LAYOUTS, Layouts, path_of
from flowq.output.paths import folded, split_extension
from flowq.output.patterns import OUTPUT_NAME
from flowq.protocol.assets import AssetRecord, ListedAsset
from flowq.protocol.errors import Conflict, FarmUnavailable, FlowqError, NotFound
from flowq.protocol.review import ImageFilter, ImageName, SeenImage
from flowq.store import image_index

if TYPE_CHECKING:
    from flowq.farm.review.snapshot import Snapshot

_NUMBER = re.compile(r"[0-9]{1,15}")
_GENEVAL = re.compile(r"[0-9]{5,}/samples/[0-9]{4,}\.\w+$")
_BESIDE_USERS = re.compile(r"\.new[0-9]*(?=\.\w+$)")
_PAGE = 1000
_MOST_PROBLEMS = 10


def _in_images(path: str) -> str:
    """Whether a contact sheet is in `sheets/` depends on the folder."""
    return f"images/{path.removeprefix('sheets/')}" if path.startswith("sheets/") else path


class Names:
    """Names a snapshot's assets as the job's own output folder does."""

    def __init__(self, snapshot: "Snapshot") -> None:
        self._snapshot, self._job = snapshot, snapshot.job

    @lazy
    def _layouts(self) -> Layouts:
        def read() -> Layouts:
            given = self._snapshot.ask(image_index.origin, self._job.serial).get("layouts") or ()
            return tuple(layout for layout in LAYOUTS if layout in given)

        return self._snapshot.cached("layouts", read, len)

    def _records(self, numbers: Sequence[int]) -> Iterator[AssetRecord]:
        for start in range(0, len(numbers), _PAGE):
            yield from self._snapshot.assets(numbers[start : start + _PAGE])

    def _listed(self, numbers: Sequence[int], layouts: Layouts) -> dict[int, str]:
        """The paths that a folder gives them, where one depends on the others."""
        from flowq.output.listing import Listing
        from flowq.output.scratch import scratch

        with scratch() as tables:
            listing = Listing(tables, self._records(numbers), layouts)
            return {numbers[id - 1]: path for id, path, *_ in listing.files()}

    def _namesakes(self) -> list[int]:
        if OUTPUT_NAME not in self._snapshot.index.names:
            return []
        numbers, files = self._snapshot.selected(ImageFilter()), self._snapshot.index.values(FILE)
        stems = [folded(split_extension(str(files[number]))[0]) for number in numbers]
        counts = Counter(stems)
        return [number for number, stem in zip(numbers, stems, strict=True) if counts[stem] > 1]

    def _renamed(self, layouts: Layouts) -> Mapping[int, str]:
        def make() -> dict[int, str]:
            numbers = self._snapshot.selected(ImageFilter()) if "geneval" in layouts else self._namesakes()
            return self._listed(numbers, layouts) if numbers else {}

        return self._snapshot.cached(("renamed", layouts), make, lambda paths: 200 * len(paths), may_lag=True)

    def file_of(self, asset: AssetRecord) -> str:
        path = path_of(asset, self._layouts)
        # As in the folder, namesakes are parted once the job has stopped.
        if not self._snapshot.is_active and ("geneval" in self._layouts or OUTPUT_NAME in asset["metadata"]):
            return self._renamed(self._layouts).get(asset["number"], path)
        return path

    def files(self) -> list[Value]:
        """Of every asset, from the first."""

        def make() -> list[Value]:
            files, layouts = self._snapshot.index.values(FILE), self._layouts
            if not layouts:
                files = [_in_images(str(file)) for file in files]
            for number, path in self._renamed(layouts).items():
                files[number : number + 1] = [path]
            return files[1 : self._job.assets + 1]

        return self._snapshot.cached("files", make, lambda files: 100 * len(files))

    def listed(self, assets: Iterable[AssetRecord], show: Iterable[str] | None = None) -> list[ListedAsset]:
        """With the values of the fields in `show`."""
        listed = [
            cast(ListedAsset, {**asset, "job_id": self._job.id, "file": self.file_of(asset), "mark": asset.get("mark")})
            for asset in assets
        ]
        if show is not None:
            fields, numbers = self._snapshot.fields, [asset["number"] for asset in listed]
            shown = {name: fields.values_at(fields.find(name), numbers) for name in show}
            for place, asset in enumerate(listed):
                asset["values"] = {name: text_of(values[place]) for name, values in shown.items()}
        return listed

    def _paths(self, layouts: Layouts) -> dict[str, int]:
        """While an update has an image in two places under one name, the later has it."""
        renamed = self._renamed(layouts)
        if "geneval" in layouts:
            return {_in_images(path): number for number, path in renamed.items()}
        files = compress(enumerate(self._snapshot.index.values(FILE)), self._snapshot.current)
        return {_in_images(renamed.get(number) or str(file)): number for number, file in files}

    @lazy
    def _plain_paths(self) -> dict[str, int]:
        return self._paths(())

    @lazy
    def _geneval_paths(self) -> dict[str, int]:
        return self._paths(("geneval",))

    @lazy
    def _old_paths(self) -> dict[str, int]:
        """A folder that flowq 0.1.0 began has no combining marks in its names."""
        numbers = [number for path, number in self._plain_paths.items() if not path.isascii()]
        return {path_of(asset, (), keeps_accents=False): asset["number"] for asset in self._records(numbers)}

    @lazy
    def _by_last_part(self) -> dict[str, list[str]]:
        found: dict[str, list[str]] = {}
        for path in self._plain_paths:
            found.setdefault(path.rpartition("/")[2], []).append(path)
        return found

    def _spellings(self, given: str) -> Iterator[dict[str, int]]:
        """Any folder may have been exported with another layout than the job's own."""
        yield self._plain_paths
        if _GENEVAL.search(given):
            yield self._geneval_paths
        yield self._old_paths

    def _whole(self, given: str) -> int | None:
        """The longest end of the path that is an image's `file`, with or without `images/`."""
        parts = given.split("/")
        starts = [at for at, part in enumerate(parts) if part in ("images", "sheets")]
        ends = [*(_in_images("/".join(parts[at:])) for at in starts), f"images/{given}"]
        if OUTPUT_NAME not in self._snapshot.index.names:  # A name that holds its key may have been copied anywhere.
            ends.append(f"images/{parts[-1]}")
        for paths in self._spellings(given):
            if number := next(filter(None, map(paths.get, ends)), None):
                return number
        return None

    def _numbered(self, number: int) -> int:
        job = self._job
        if not 0 < number <= job.assets:
            raise NotFound(f'The job "{job.id}" has no asset {number!s:.40}. `flowq images {job.id}` lists its images.')
        if self._snapshot.retired[number]:
            raise Conflict(f'A later run of "{job.id}" has replaced its asset {number}. List its images again.')
        return number

    def number_of(self, image: str | int) -> int:
        """`image` is a number, a manifest's `file`, any path that ends in one, or the end of just one."""
        if isinstance(image, int) or _NUMBER.fullmatch(image):
            return self._numbered(int(image))
        given = image.replace("\\", "/").removeprefix("./")
        if number := self._whole(given) or self._whole(_BESIDE_USERS.sub("", given)):
            return self._numbered(number)
        found = [path for path in self._by_last_part.get(given.rpartition("/")[2], ()) if path.endswith(f"/{given}")]
        if len(found) > 1:
            raise FlowqError(f'"{image:.200}" could be {found[0]} or {found[1]}. Give its folder too.')
        if not found:
            raise no_such_image(self._job.id, image)
        return self._plain_paths[found[0]]

    def _replaced(self, seen: Sequence[tuple[int, SeenImage]]) -> Iterator[Conflict]:
        for (_, image), asset in zip(seen, self._records([number for number, _ in seen]), strict=True):
            if image.sha256 != asset["sha256"]:
                yield Conflict(
                    f'"{image.file:.200}" is not the image that "{self._job.id}" now has under that name: a later run '
                    "has moved or redrawn it, or it was edited. List or export the images again, or mark the job's "
                    f"own by the filter file={self.file_of(asset)}."
                )

    def numbers_of(self, images: Iterable[ImageName]) -> list[int]:
        """Raises for the first few that are wrong."""
        numbers: list[int] = []
        seen: list[tuple[int, SeenImage]] = []
        errors: list[FlowqError] = []
        for image in images:
            try:
                numbers.append(self.number_of(image.file if isinstance(image, SeenImage) else image))
                if isinstance(image, SeenImage):
                    seen.append((numbers[-1], image))
            except FarmUnavailable:
                raise
            except FlowqError as error:
                errors.append(error)
                if len(errors) == _MOST_PROBLEMS:
                    break
        errors += islice(self._replaced(seen), _MOST_PROBLEMS - len(errors))
        if errors:
            raise type(errors[0])(*dict.fromkeys(problem for error in errors for problem in error.problems))
        return numbers
