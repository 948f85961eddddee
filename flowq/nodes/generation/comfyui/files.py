"""Reads a user's ComfyUI file into the model that a job stores: an API export, the editor's, a wrapper, or an image."""

import functools
import io
import json
from pathlib import Path
from typing import Any

from flowq.nodes.generation.comfyui.editor.converting import Converted, convert
from flowq.nodes.generation.comfyui.editor.servers import descriptions, known_servers
from flowq.nodes.generation.comfyui.editor.widgets import Inexact
from flowq.nodes.generation.comfyui.graph import Graph, Place, label, upstream
from flowq.nodes.generation.comfyui.inputs import SETTINGS, place_of
from flowq.nodes.generation.comfyui.planning.outputs import chosen_outputs, usual_outputs
from flowq.nodes.generation.comfyui.planning.plan import make_plan
from flowq.nodes.generation.comfyui.stored import Model, Named, as_model, named_in
from flowq.nodes.generation.comfyui.workflow import in_workflow
from flowq.nodes.generation.saving import png
from flowq.protocol.errors import FlowqError, suggestion
from flowq.protocol.nesting import is_too_deep, too_deep

_WRAPPERS = ("graph", "prompt", "workflow", "workflow_api", "workflow_json", "input", "output", "payload")
_DEEPEST = 4
_EXPORT = "Export (API)"


def split_outputs(name: str) -> tuple[str, str]:
    """`flow.json#9,12` is a file and the outputs to keep. A file's own name may have a # too, before its extension."""
    path, mark, outputs = name.rpartition("#")
    is_choice = mark and path.lower().endswith((".json", ".png", ".webp")) and "/" not in outputs
    return (path, outputs) if is_choice and not outputs.lower().endswith((".json", ".png")) else (name, "")


def read_workflow(path: Path, outputs: str = "") -> Model:
    """`outputs` are ids or titles between commas."""
    try:
        status = path.stat()
        return _read(
            path.absolute(), outputs, known_servers(), (status.st_mtime_ns, status.st_ctime_ns, status.st_size)
        )
    except OSError as error:
        raise FlowqError(f"{path} cannot be read as a ComfyUI workflow: {error.strerror}. Give a JSON file.") from None


@functools.lru_cache(maxsize=256)
def _read(path: Path, outputs: str, servers: tuple[str, ...], _version: object) -> Model:
    """A table is checked against its workflow row by row, so the file is read once."""
    try:
        document = _document(path.read_bytes())
        if is_too_deep(document):
            raise too_deep(str(path))
    except RecursionError:
        raise too_deep(str(path)) from None
    except UnicodeDecodeError:
        raise FlowqError(f"{path} cannot be read as a ComfyUI workflow. Save it as JSON in UTF-8.") from None
    except ValueError as error:
        raise FlowqError(
            f"{path} cannot be read as a ComfyUI workflow: {error}. Give a JSON file, or a PNG that ComfyUI made."
        ) from None
    try:
        content, explicit = _unwrapped(document)
        converted = _converted(content, servers) if isinstance(content.get("nodes"), list) else None
        graph = converted.graph if converted else _api_graph(content)
        chosen = explicit.pop("output", None)
        names = outputs.split(",") if outputs else chosen if isinstance(chosen, list) else [chosen]
        is_chosen = names != [None]
        kept = chosen_outputs(graph, [str(name) for name in names]) if is_chosen else usual_outputs(graph)
        named = {setting: _places(graph, setting, given) for setting, given in explicit.items()}
        if converted:
            graph = _exact_part(converted, tuple(kept), named)
        return _with_named(as_model(path.name, graph, named, kept, is_chosen), named, tuple(kept))
    except FlowqError as error:
        raise in_workflow(path, error) from None
    except RecursionError:
        raise in_workflow(path, FlowqError("its nodes are chained too deeply to follow. Simplify it.")) from None


def _not_converted(cause: str) -> FlowqError:
    return FlowqError(
        f"it is in the editor's format, which ComfyUI's API does not run, and {cause}. "
        f"Open it in ComfyUI, choose {_EXPORT} in the Workflow or File menu, and give that file."
    )


def _converted(document: dict[str, Any], servers: tuple[str, ...]) -> Converted:
    if not servers:
        raise _not_converted("converting it takes a server, given with --comfyui URL or FLOWQ_COMFYUI_URL")
    try:
        return convert(document, descriptions(servers))
    except (Inexact, FlowqError) as error:
        raise _not_converted(f"it cannot be converted: {error}") from None


def _exact_part(converted: Converted, outputs: tuple[str, ...], named: Named) -> Graph:
    """Without the nodes that were not converted exactly, and what they feed. The outputs must need none of them."""
    graph, faults = converted.graph, converted.faults
    if node := next((node for node in upstream(graph, *outputs) if node in faults), None):
        raise _not_converted(f"it cannot be converted exactly: node {label(graph, node)} {faults[node]}")
    plan = make_plan("", graph, outputs, named)
    for place in converted.choices:
        if place.node in plan.graph and place not in plan.targets["prompt"].places:
            raise _not_converted(f"it cannot be converted exactly: the editor makes a random choice in {place}")
    return {node: graph[node] for node in graph if faults.keys().isdisjoint(upstream(graph, node))}


def _with_named(model: Model, named: Named, outputs: tuple[str, ...]) -> Model:
    """A wrapper's bindings are stored apart only where leaving them out would make a difference."""
    plan = make_plan(model["name"], model["graph"], outputs, named)
    if (implied := named_in(model)) != named and make_plan(model["name"], model["graph"], outputs, implied) != plan:
        model["named"] = {setting: [list(place) for place in places] for setting, places in named.items()}
    return model


def _document(data: bytes) -> Any:
    is_webp = data[:4] == b"RIFF" and data[8:12] == b"WEBP"
    if not (data.startswith(png.SIGNATURE) or is_webp):
        return json.loads(data)
    texts = _image_texts(data)
    if not (text := texts.get("prompt") or texts.get("workflow")):
        raise ValueError("the image holds no workflow, which editors and websites strip")
    document = json.loads(text)
    for node in document.values() if isinstance(document, dict) else ():
        if isinstance(node, dict):
            node.pop("is_changed", None)  # The server's note of a run, which is often NaN.
    return document


def _image_texts(data: bytes) -> dict[str, str]:
    """A PNG has them as chunks, and a WebP in its EXIF data, each behind its name."""
    import PIL.Image

    try:
        with PIL.Image.open(io.BytesIO(data)) as image:
            if image.format == "PNG":
                return dict(getattr(image, "text", {}))
            entries = [value.partition(":") for value in image.getexif().values() if isinstance(value, str)]
            return {name.lower(): text for name, _, text in entries}
    except (OSError, SyntaxError, PIL.Image.DecompressionBombError):
        raise ValueError("the image is damaged") from None


def _inner(outer: dict[str, Any]) -> dict[str, Any] | None:
    """An API graph is preferred to the editor's, where a wrapper has both."""
    found = []
    for name in _WRAPPERS:
        value = outer.get(name)
        if isinstance(value, str) and value.lstrip().startswith("{"):
            try:
                value = json.loads(value)
            except ValueError:
                continue
            if is_too_deep(value):
                raise too_deep(f'its "{name}"')
        if isinstance(value, dict) and "class_type" not in value:
            found.append(value)
    return min(found, key=lambda value: isinstance(value.get("nodes"), list), default=None)


def _unwrapped(document: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """What is inside any wrappers, and their bindings."""
    content = document if isinstance(document, dict) else {}
    explicit: Any = {}
    for _ in range(_DEEPEST):
        if isinstance(content.get("nodes"), list) or (inner := _inner(content)) is None:
            break
        content, explicit = inner, content.get("bindings", explicit)
    if not isinstance(explicit, dict):
        raise FlowqError('its "bindings" must be an object, as in {"prompt": "6.text"}.')
    return content, dict(explicit)


def _api_graph(content: dict[str, Any]) -> Graph:
    # Some tools keep notes of their own beside the nodes.
    entries = {name: entry for name, entry in content.items() if isinstance(entry, dict)}
    graph = {
        name: entry for name, entry in entries.items() if "class_type" in entry or isinstance(entry.get("inputs"), dict)
    }
    for name, node in graph.items():
        if not (isinstance(node.get("class_type"), str) and isinstance(node.get("inputs"), dict)):
            raise FlowqError(
                f'"{name:.60}" is not a node with a class_type and inputs. '
                f"Export it again with {_EXPORT}, from a ComfyUI that has all of its custom nodes."
            )
    if not graph:
        raise FlowqError(f"it is not a graph of nodes. Save one from ComfyUI with {_EXPORT}.")
    return graph


def _places(graph: Graph, setting: str, given: object) -> list[Place]:
    if setting not in SETTINGS:
        known = (*SETTINGS, "output")
        raise FlowqError(f'"{setting}" cannot be bound (these can: {", ".join(known)}).{suggestion(setting, known)}')
    try:
        return [place_of(graph, str(entry)) for entry in (given if isinstance(given, list) else [given])]
    except FlowqError as error:
        raise FlowqError(f'the binding "{setting}" names an input, but no node has that input. {error}') from None
