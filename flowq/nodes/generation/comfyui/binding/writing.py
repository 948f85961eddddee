"""Writes one item's settings into its workflow's graph. The slot, `--dry-run` and the cache all go by this."""

import copy
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from flowq.nodes.generation.comfyui.binding.doubts import size_doubt
from flowq.nodes.generation.comfyui.binding.records import Output, output_of, read
from flowq.nodes.generation.comfyui.binding.refusals import (
    has_no_use,
    is_overridden,
    placeholders_in,
    refusals,
    settings_of,
)
from flowq.nodes.generation.comfyui.binding.seeds import distinct_seeds
from flowq.nodes.generation.comfyui.binding.uploads import FOLDER, Form, Upload, is_picture, size_in
from flowq.nodes.generation.comfyui.graph import Graph, Place, chain, changed, class_of, number_at, pruned
from flowq.nodes.generation.comfyui.inputs import IMAGES, TEXT_FIELD, TEXTS, setting_in
from flowq.nodes.generation.comfyui.planning.loaders import inverts_mask, reads_alpha
from flowq.nodes.generation.comfyui.planning.outputs import SHOWN_ONLY
from flowq.nodes.generation.comfyui.planning.passes import NAMES, STEP_RANGE, TO_THE_END
from flowq.nodes.generation.comfyui.planning.plan import SIDES, Branch, Plan, Write
from flowq.nodes.generation.comfyui.planning.sizes import in_step
from flowq.nodes.generation.comfyui.workflow import in_workflow, workflow_of
from flowq.nodes.generation.sizes import size_of
from flowq.protocol.errors import FlowqError
from flowq.protocol.models import COMFYUI
from flowq.protocol.schedulers import comfyui_sampler
from flowq.protocol.values import Values

_SAFE_SEED = 2**31
"""A node that only hands a seed on may take no larger one, though every sampler does."""


class Bound(NamedTuple):
    """What is sent for one item, and what is kept of the answer."""

    graph: Graph
    """The caller's to change. Each upload is in it under the name that a server will usually give it."""
    uploads: tuple[Upload, ...]
    outputs: tuple[Output, ...]
    """The main one first."""
    notes: tuple[str, ...]
    warning: str = ""
    """For the job's log, since no review has given it."""


def bind(inputs: Values) -> Bound:
    """From a generator's inputs for one item. Raises FlowqError for whatever has no place."""
    try:
        return _Binding(inputs).bound()
    except FlowqError as error:
        raise in_workflow(inputs["model"]["name"], error) from None


class _Binding:
    """Gathers in `_changes` all that differs from the file. Engine inputs come last, and override settings."""

    def __init__(self, inputs: Values) -> None:
        self._inputs = inputs
        self._workflow = workflow_of(inputs["model"])
        self._values = self._workflow.values(inputs.get("engine_inputs"))
        self._plan: Plan = self._workflow.plan(self._values)
        self._settings = settings_of(inputs)
        self._is_sized = not self._settings.keys().isdisjoint((*SIDES, "shape"))
        self._taken = placeholders_in(self._values)
        self._changes: dict[Place, Any] = {}
        self._known: Values = {}

    def bound(self) -> Bound:
        plan, settings = self._plan, self._settings
        if problems := list(refusals(plan, settings, self._values, settings)):
            raise FlowqError(*problems)
        for setting in (*TEXTS, "seed", "steps", "guidance", "strength"):
            if setting in settings and self._write(setting, settings[setting]) and setting == "steps":
                self._share_steps(settings["steps"])
        if "scheduler" in settings:
            self._write_sampler(settings["scheduler"])
        size = self._write_size()
        self._put(plan.batches, 1)
        uploads = tuple({(each.node, each.input): each for each in self._uploads(size)}.values())
        self._changes |= {
            place: self._filled(value) for place, value in self._values.items() if place.node in plan.graph
        }
        self._changes |= {Place(each.node, each.input): f"{FOLDER}/{each.name}" for each in uploads}
        graph = changed(plan.graph, self._changes)
        apart = distinct_seeds(plan, graph, settings["seed"], self._values) if "seed" in settings else {}
        graph = changed(graph, apart)
        outputs = tuple(self._outputs(graph, apart))
        return Bound(as_sent(graph, [each.node for each in outputs]), uploads, outputs, tuple(self._notes()))

    def _put(self, writes: Iterable[Write], value: Any, directly: bool = False) -> bool:
        free = [write for write in writes if not any(place in self._values for place in write.chain)]
        self._changes |= {write.at: value for write in free if not directly}
        self._changes |= {write.chain[0]: value for write in free if directly}
        return bool(free)

    def _write(self, setting: str, value: Any) -> bool:
        if self._plan.targets[setting].doubt:
            return False
        is_large = setting == "seed" and value >= _SAFE_SEED
        if is_large:  # What else hangs on the primitive must still differ from item to item.
            self._put(self._plan.writes[setting], value % _SAFE_SEED)
        return self._put(self._plan.writes[setting], value, directly=is_large)

    def _share_steps(self, steps: int) -> None:
        """A refiner still takes over at the same share of the steps."""
        plan = self._plan
        saved = number_at(plan.graph, plan.targets["steps"].places[0], NAMES["steps"])
        for write in plan.step_ranges:
            if saved and 0 < (step := number_at(plan.graph, write.at, STEP_RANGE) or 0) < TO_THE_END:
                self._put([write], min(max(round(step * (steps / saved)), 1), TO_THE_END))

    def _write_sampler(self, name: str) -> None:
        saved = read(self._plan, self._plan.graph, self._plan.branches[0], "schedule")
        for setting, value in zip(("scheduler", "schedule"), comfyui_sampler(name, saved or ""), strict=True):
            if value:
                self._write(setting, value)

    def _write_size(self) -> tuple[int, int] | None:
        """Gives the size to which the item's images are scaled."""
        plan, settings, inputs = self._plan, self._settings, self._inputs
        picture, saved = settings.get("image", settings.get("control")), plan.saved_size()
        if picture is None and not self._is_sized:
            return None
        usual = size_in(picture) if picture is not None else saved if saved and min(saved) > 0 else (1, 1)
        shape = inputs.get("aspect_ratio") or "", inputs.get("resolution") or ""
        size = size_of(settings.get("width"), settings.get("height"), *shape, usual, 8)
        settings |= dict(zip(SIDES, size, strict=True))
        # An image lends its size to a blank latent, but not to a node that is there to scale it.
        places = plan.targets["width"].places
        is_blank = bool(saved) and class_of(plan.graph, places[0].node).startswith("Empty")
        for index, side in enumerate(SIDES if self._is_sized or is_blank else ()):
            if self._write(side, size[index]) and saved and 0 < saved[index] != size[index]:
                for later in (pair[index] for pair in plan.later_sizes):
                    if own := number_at(plan.graph, later):
                        write = Write(later, tuple(chain(plan.graph, later)))
                        self._put([write], in_step(own, saved[index], size[index]))
        if "image" in settings and not places and not plan.targets["width"].doubt:
            self._known |= dict(zip(SIDES, size, strict=True))
        return size

    def _places(self, setting: str) -> list[Place]:
        own = [place for place in self._plan.targets[setting].places if place not in self._values]
        found = [*own, *self._taken.get(setting, ())] if setting in self._settings else []
        return [place for place in found if place.node in self._plan.graph]

    def _uploads(self, size: tuple[int, int] | None) -> Iterator[Upload]:
        """A later one for the same loader replaces an earlier."""
        graph, settings = self._plan.graph, self._settings
        image, sources = settings.get("image"), self._places("image")
        for place, value in self._values.items():
            if is_picture(value) and place.node in graph:
                yield Upload(*place, "as it is", value)
        for place in sources:
            # Cropping it to the item's shape could cut off the very face that it is there to show.
            is_whole = place.node in self._plan.references and self._is_sized
            form: Form = "with alpha" if reads_alpha(graph, place.node) else "opaque"
            yield Upload(*place, form, image, size=None if is_whole else size)
        for place in self._places("control"):
            yield Upload(*place, "control", settings["control"], size=size)
        for place, reference in zip(self._places("references"), settings.get("references", ()), strict=False):
            yield Upload(*place, "with alpha" if reads_alpha(graph, place.node) else "opaque", reference)
        for place in self._places("mask"):
            is_alpha, is_inverted = reads_alpha(graph, place.node), inverts_mask(graph, place.node)
            source = settings["mask"] if image is None else image
            yield Upload(*place, "with alpha" if is_alpha else "mask", source, settings["mask"], size, is_inverted)

    def _filled(self, value: Any) -> Any:
        setting = setting_in(value)
        if setting in TEXTS:
            return TEXT_FIELD.sub(lambda found: str(self._settings.get(found[1], "")), value)
        if setting == "scheduler":
            return comfyui_sampler(self._settings[setting])[0]
        return value if setting is None or setting in IMAGES else self._settings.get(setting, 0)

    def _outputs(self, graph: Graph, apart: dict[Place, int]) -> Iterator[Output]:
        given = self._inputs.get("engine_inputs") or {}
        typed = {
            name: self._values[self._workflow.place_of(name)] for name, value in given.items() if value is not None
        }
        for branch in self._plan.branches:
            known = self._known | {"engine_inputs": typed}
            for setting, places in self._taken.items():
                if setting not in (*IMAGES, "scheduler") and any(place.node in branch.nodes for place in places):
                    known[setting] = self._settings.get(setting)
            if self._taken.keys().isdisjoint(SIDES) and not self._is_size_known(graph, branch):
                known |= dict.fromkeys(SIDES)
            if "scheduler" not in self._taken and is_overridden(self._plan, "scheduler", self._values):
                known["scheduler"] = ""
            own = [seed for place, seed in apart.items() if place.node in branch.nodes]
            if own and len(self._plan.branches) > 1:
                known["seed"] = own[-1]
            yield output_of(self._workflow.model, self._plan, graph, branch, known, self._asked())

    def _is_size_known(self, graph: Graph, branch: Branch) -> bool:
        scaled = [place.node for place in self._places("image") if self._is_sized]
        canvas = next((each for each in self._plan.canvases if each.node in branch.nodes), None)
        if canvas and canvas.size and 0 in (canvas.size.read(graph) or ()):  # That side keeps the proportion.
            return False
        return not (canvas and size_doubt(self._plan, graph, canvas, scaled))

    def _asked(self) -> Values:
        names = ("negative_prompt", "seed", "steps", "guidance", "scheduler", "strength", *SIDES * self._is_sized)
        own = {"model": f"{COMFYUI}:{self._plan.name}", "hash": self._workflow.hash, "prompt": ""}
        return own | {name: self._settings[name] for name in ("prompt", *names) if name in self._settings}

    def _notes(self) -> Iterator[str]:
        is_unused = has_no_use(self._plan, "prompt") or is_overridden(self._plan, "prompt", self._values)
        if is_unused and "prompt" in self._settings and "prompt" not in self._taken:
            yield "The row's prompt was not used."


def as_sent(graph: Graph, outputs: list[str]) -> Graph:
    """Without what a PNG's copy of a graph has gained in running."""
    sent: Graph = {
        node: {name: copy.deepcopy(content[name]) for name in ("class_type", "inputs", "_meta") if name in content}
        for node, content in pruned(graph, outputs).items()
    }
    for node in outputs:
        if class_of(sent, node) in SHOWN_ONLY:
            inputs = {"images": sent[node]["inputs"].get("images"), "filename_prefix": FOLDER}
            sent[node] |= {"class_type": "SaveImage", "inputs": inputs}
    return sent
