"""The node types that this process knows. A decorator registers each as its pack is imported."""

import sys
import traceback
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

from flowq.protocol.descriptors import Descriptor
from flowq.protocol.errors import FlowqError
from flowq.sdk import sources
from flowq.sdk.definition import Definition

definitions: dict[str, Definition] = {}


class LocalDescriptors(Mapping[str, Descriptor]):
    """The descriptors of `definitions`, each built when it is first asked for."""

    def __getitem__(self, node_type: str) -> Descriptor:
        return definitions[node_type].descriptor

    def __iter__(self) -> Iterator[str]:
        return iter(definitions)

    def __len__(self) -> int:
        return len(definitions)


def definition_of(descriptor: Descriptor) -> Definition | None:
    """This process's code for that node. A built-in node is not the code of a pack's that has taken its type."""
    found = definitions.get(descriptor.type)
    return None if found and found.is_replaceable and not descriptor.replaceable else found


def descriptor_for(node_type: str, announced: Callable[[], Mapping[str, Descriptor]]) -> Descriptor:
    """This process's, or else the farm's, which is asked only if a pack may have the type. Raises KeyError."""
    if (own := definitions.get(node_type)) is None:
        return announced()[node_type]
    theirs = announced().get(node_type) if own.is_replaceable else None
    return theirs if theirs and not theirs.replaceable else own.descriptor


def known_descriptors(announced: Mapping[str, Descriptor]) -> dict[str, Descriptor]:
    """Of every type that this process or the farm has."""
    return {name: descriptor_for(name, lambda: announced) for name in [*announced, *definitions]}


def register(definition: Definition) -> None:
    """Defining a type again in the same file replaces it, as a notebook or a reload does."""
    known = definitions.get(definition.type)
    if known and known.is_replaceable != definition.is_replaceable:
        if definition.is_built_in:
            return
    elif known and (first := file_of(known)) != (second := file_of(definition)) and first and second:
        raise FlowqError(f'The node type "{definition.type}" is defined in both {first} and {second}. Rename one.')
    if not definition.is_built_in and (file := file_of(definition)):
        definition.source = sources.source_of(*_where_written(definition, file))
    definitions[definition.type] = definition


def _where_written(definition: Definition, file: Path) -> tuple[Path, str]:
    """A file, and a name at its top level.

    A wrapper, a lambda or a library's function does not lead to the user's code. The file that makes it a node does.
    """
    qualified = str(getattr(definition.function, "__qualname__", ""))
    frames = (frame for frame, _ in traceback.walk_stack(sys._getframe()))
    caller = next(frame for frame in frames if not frame.f_globals.get("__name__", "").startswith("flowq."))
    if caller.f_code.co_name == "<module>" and (importing := caller.f_globals.get("__file__")):
        pack, package = Path(importing).resolve(), sources.package_of(file)
        is_foreign = package != sources.package_of(pack) and sources.holds_libraries(package.parent)
        if is_foreign or not qualified.replace(".", "").isidentifier():
            return pack, sources.WHOLE
    name = qualified.partition(".")[0]
    return file, name if name.isidentifier() else sources.WHOLE


def added_definitions() -> list[Definition]:
    """Those that are not built in."""
    return [definition for definition in definitions.values() if not definition.is_built_in]


def file_of(definition: Definition) -> Path | None:
    file = getattr(sys.modules.get(definition.function.__module__), "__file__", None)
    return Path(file).resolve() if file else None
