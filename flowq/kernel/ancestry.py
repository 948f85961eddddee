"""An image made from another keeps that one's prompt, seed and row.

None of this is in the values that nodes get. It is carried beside them, on `TracedReference`s, and is worked out anew
from an invocation's inputs whenever it is answered: by a slot, by an earlier run, or by the cache. So it is in no
hash, a changed column redraws nothing, and a cached image never brings the row of the job that first made it.
"""

from collections.abc import Callable, Collection, Iterable, Iterator
from typing import Any, NamedTuple, TypeAlias

from flowq.output.patterns import OUTPUT_NAME
from flowq.protocol.descriptors import LABELS, Descriptor
from flowq.protocol.values import SCALARS, BlobReference, Frame, TracedReference, Trail, Values, is_reference, pack

MADE_FROM = "made_from"
"""In the metadata of an image that keeps another's row: the generator node that drew that one."""

SCORE = "score"
"""In the metadata of an image that Best has chosen, and of those made from it."""

_ANCESTOR_INPUTS = {"flowq.image.ContactSheet": (), "nodetool.image.Paste": ("image",)}
"""Of the built-in nodes whose images do not descend from all that they are given."""
_OF_ONE_FILE = frozenset({"width", "height", "grid", "name", "notes", "save_node", OUTPUT_NAME})
"""Fields that are never inherited. `name` is part of a file's name, which a node decides for itself."""
_OF_THE_ROW = ("row", "columns", "n", "stem", "files", "swept", MADE_FROM)
_OF_THE_DRAWING = ("prompt", "seed")
_MOST_REMEMBERED = 10_000

Named: TypeAlias = tuple[str, Trail]
"""The name that `--name` gave an image, and the trail at which it was drawn."""


class Ancestry(NamedTuple):
    """What is known of an image beyond its own metadata."""

    inherited: Values
    named: Named | None = None
    """Of its nearest ancestor that has a name."""

    def completed(self, own: Values, place: str | None, trail: Trail) -> Values:
        """The metadata of the asset that the node or result `place` saves at that trail. With no place, no name."""
        fields = own | {name: value for name, value in self.inherited.items() if name not in own}
        if self.named and place is not None and OUTPUT_NAME not in own:
            name, start = self.named
            tokens = trail[len(start) :] if trail[: len(start)] == tuple(start) else trail
            fields[OUTPUT_NAME] = "-".join([name, place.replace("/", "_"), *(f"{token:03d}" for token in tokens)])
        return fields


NO_ANCESTRY = Ancestry({})


class Trace(NamedTuple):
    """What a `TracedReference` carries: its ancestry, and what the node that made it has noted."""

    ancestry: Ancestry
    noted: Values
    generator: str = ""
    trail: Trail = ()
    is_chosen: bool = False
    """Best or a Loop has chosen it and noted why, which any asset that was saved of it before lacks."""


NO_TRACE = Trace(NO_ANCESTRY, {})


class Ancestor(NamedTuple):
    """An image that a node was given, as plain data."""

    sha256: str
    signature: bytes
    """Its prompt, seed and source, which are the same for an image to which a node has copied this one's metadata."""
    fields: Values
    named: Named | None


def noted_inputs(descriptor: Descriptor, inputs: Frame) -> Values:
    """What joins the metadata of an invocation's assets without being part of its result."""
    noted = {name: inputs[name] for name in descriptor.noted if inputs.get(name) is not None}
    return labels | noted if type(labels := noted.pop(LABELS, None)) is dict else noted


def metadata_of(image: BlobReference) -> Values:
    """A user's value may only look like a reference."""
    return metadata if isinstance(metadata := image.get("metadata"), dict) else {}


def _trace_of(image: object) -> Trace:
    trace: Trace = image.trace if isinstance(image, TracedReference) else NO_TRACE
    return trace


def _signature(own: Values) -> bytes:
    identity = [own.get("prompt"), own.get("seed"), own.get("source")]
    return pack(identity) if any(part is not None for part in identity) else b""


def _has_record(fields: Values) -> bool:
    return "prompt" in fields or "row" in fields


def ancestors_of(value: Any) -> tuple[Ancestor, ...]:
    return tuple(map(_ancestor, images_in(value)))


def _ancestor(image: BlobReference) -> Ancestor:
    trace = _trace_of(image)
    own, named = metadata_of(image), trace.ancestry.named
    known = trace.ancestry.inherited | own | trace.noted
    if trace.generator:
        known.setdefault(MADE_FROM, trace.generator)
    if isinstance(name := trace.noted.get(OUTPUT_NAME), str):
        named = name, trace.trail
    fields = {name: value for name, value in known.items() if name not in _OF_ONE_FILE}
    return Ancestor(image["sha256"], _signature(own), fields, named)


def ancestors_in(descriptor: Descriptor, inputs: Frame) -> tuple[Ancestor, ...]:
    """Of a generator, only the images that it redraws, or else the drawn ones that guide it."""
    if not descriptor.engine:
        names = _ANCESTOR_INPUTS.get(descriptor.type)
        return ancestors_of(inputs if names is None else [inputs.get(name) for name in names])
    if sources := inputs.get("image"):
        return ancestors_of(sources)
    if any(guides := [inputs.get("control"), inputs.get("references")]):
        return tuple(each for each in ancestors_of(guides) if _has_record(each.fields))
    return ()


def _agreed(one: Ancestry | None, other: Ancestor) -> Ancestry:
    if one is None:
        return Ancestry(other.fields, other.named)
    shared = {
        name: value for name, value in one.inherited.items() if name in other.fields and other.fields[name] == value
    }
    return Ancestry(shared, one.named if one.named == other.named else None)


class Ancestors:
    """The images that a node was given, which say what each of its own inherits. Nothing is guessed.

    An image that is one of them, or has the metadata of one, descends from that one. Any other descends from all,
    and inherits only the fields on which all agree. Beside a drawn image, a mask or a logo from a file is ignored.
    """

    def __init__(self, given: Iterable[Ancestor] = ()) -> None:
        self._matches: dict[str | bytes, Ancestry] = {}
        """By hash and by signature."""
        self._drawn: Ancestry | None = None
        self._others: Ancestry | None = None
        for ancestor in given:
            self.add(ancestor)

    def add(self, ancestor: Ancestor) -> None:
        self._matches[ancestor.sha256] = _agreed(self._matches.get(ancestor.sha256), ancestor)
        if ancestor.signature:
            self._matches[ancestor.signature] = _agreed(self._matches.get(ancestor.signature), ancestor)
        if _has_record(ancestor.fields):
            self._drawn = _agreed(self._drawn, ancestor)
        else:
            self._others = _agreed(self._others, ancestor)

    def forget_oldest(self) -> None:
        """For a stream, which has no end: only its latest images can be matched."""
        while len(self._matches) > _MOST_REMEMBERED:
            del self._matches[next(iter(self._matches))]

    def match(self, sha256: str, own: Values) -> Ancestry | None:
        return self._matches.get(sha256) or self._matches.get(_signature(own))

    def ancestry_of(self, sha256: str, own: Values, noted: Values, is_redrawn: bool = False) -> Ancestry:
        """Of an image with that metadata, whose node notes `noted`. `is_redrawn` says that the node is a generator."""
        ancestry = (None if is_redrawn else self.match(sha256, own)) or self._drawn or self._others or NO_ANCESTRY
        return _fitted(ancestry, own, noted, is_redrawn)


def _fitted(ancestry: Ancestry, own: Values, noted: Values, is_redrawn: bool) -> Ancestry:
    """An image with a prompt or a seed of its own was drawn anew, and the settings of its ancestor are not its own."""
    fields = ancestry.inherited
    if not (is_redrawn or any(name in own and own[name] != fields.get(name) for name in _OF_THE_DRAWING)):
        return ancestry
    kept = {"source": fields["source"]} if "source" in fields else {}
    first = "ancestor_" if any(f"ancestor_{name}" in fields for name in _OF_THE_DRAWING) else ""
    kept |= {f"ancestor_{name}": fields[first + name] for name in _OF_THE_DRAWING if first + name in fields}
    if "n" in noted or ("row" in noted and noted["row"] != fields.get("row", noted["row"])):
        return Ancestry(kept)  # It stands for a row of its own.
    return Ancestry(kept | {name: fields[name] for name in _OF_THE_ROW if name in fields}, ancestry.named)


def images_in(value: Any) -> Iterator[BlobReference]:
    if isinstance(value, dict):
        if is_reference(value, "image"):
            yield value
            return
        value = value.values()
    elif not isinstance(value, list):
        return
    if not SCALARS.issuperset(map(type, value)):
        for item in value:
            yield from images_in(item)


def map_images(value: Any, change: Callable[[BlobReference], Any]) -> Any:
    """The value with each image changed. Whatever holds no changed image is the same object as before."""
    if isinstance(value, dict):
        if is_reference(value, "image"):
            return change(value)
        items: Collection[Any] = value.values()
    elif isinstance(value, list):
        items = value
    else:
        return value
    if SCALARS.issuperset(map(type, items)):
        return value
    changed = [map_images(item, change) for item in items]
    if all(new is old for new, old in zip(changed, items, strict=True)):
        return value
    return dict(zip(value, changed, strict=True)) if isinstance(value, dict) else changed


def as_chosen(value: Any, noted: Values) -> Any:
    """The value with those fields on each of its images. Like all of a trace, they are in no hash."""

    def chosen(image: BlobReference) -> TracedReference:
        known = _ancestor(image)
        return TracedReference(image, Trace(Ancestry(known.fields, known.named), noted, is_chosen=True))

    return map_images(value, chosen)


def as_result(value: Any, name: str, trail: Trail) -> Any:
    """The value with what its images inherit in their metadata. One that a node has saved is named there."""

    def completed(image: BlobReference) -> BlobReference:
        if (trace := _trace_of(image)).is_chosen:  # It becomes an asset of this result, so that a line has its notes.
            unsaved = image.copy()
            unsaved.pop("saved", None)
            return {**unsaved, "metadata": trace.ancestry.completed(metadata_of(image), name, trail) | trace.noted}
        if (ancestry := trace.ancestry) == NO_ANCESTRY:
            return image
        metadata = ancestry.completed(metadata_of(image), None if image.get("saved") else name, trail)
        return {**image, "metadata": metadata}

    return map_images(value, completed)
