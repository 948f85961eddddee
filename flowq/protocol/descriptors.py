"""A node type as data: all that a coordinator needs in order to run a node whose code it does not have."""

import hashlib
import json
from functools import cached_property
from typing import Any, Literal, NamedTuple, TypeAlias

from pydantic import BaseModel, ConfigDict

from flowq.protocol.values import Values

Schema: TypeAlias = dict[str, Any]
"""JSON Schema without references. The empty schema accepts everything."""

OutputKind: TypeAlias = Literal["single", "iteration", "chunk", "forward", "aggregate"]
Collapse: TypeAlias = Literal["innermost", "chunks"]
ContextScope: TypeAlias = Literal["", "item", "job"]

EXECUTION = "__execution__"
"""The source of an output that takes the invocation's own scope."""

INDEX = "index"
"""In an iteration group, the handle that flowq fills with the item's token."""

LABELS = "labels"
"""A noted input of this name is a dict, each of whose entries joins the asset's metadata."""

DYNAMIC_OUTPUTS = "dynamic_outputs"
"""Of a type that has that option: the input in which each of its nodes declares further outputs."""

CONTEXT_SEED = "ctx.seed"
"""Among the inputs of an invocation that is redone: its `Context.seed`. The node does not get it as an argument."""

BESIDE = "+"
"""In the digest of a node's source, it parts that of its own file and package from that of the files beside them."""


class _Frozen(BaseModel):
    model_config = ConfigDict(frozen=True)


class InputSpec(_Frozen):
    type: Schema = {}
    required: bool = False
    """It has no default, so it needs an edge or a saved value."""
    default: Any = None
    optional: bool = False
    """When its edge drops a key, the default stands in and the key still fires."""
    stream: bool = False


class OutputSpec(_Frozen):
    kind: OutputKind
    source: str
    group: str | None = None
    collapse: Collapse | None = None
    type: Schema = {}
    declared: bool = False
    """One node has it, by its user's wish, and not the type."""


class Batch(_Frozen):
    size: int
    over: tuple[str, ...]

    def shared(self, inputs: Values) -> list[tuple[str, Any]]:
        """The inputs on which invocations must agree in order to be called together."""
        return sorted(pair for pair in inputs.items() if pair[0] not in self.over and pair[0] != CONTEXT_SEED)


def _digest(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:8]


def _own_part(source: str) -> str:
    """The files beside a pack may rightly differ between hosts: a host's settings, or a library that is checked out."""
    return source.partition(BESIDE)[0]


class Revision(NamedTuple):
    """One state of a node's code: what a job needs of a slot, and what a slot has."""

    digest: str
    """Of its interface and its source."""
    signature: str
    shape: str
    """Of its version and outputs."""
    source: str
    required: frozenset[str]
    inputs: frozenset[str]
    defaults: frozenset[tuple[str, str]]
    """As JSON. They matter only to a cached node, whose key has them."""
    cached: bool
    pins_source: bool = True
    older: frozenset[str] = frozenset()
    """Of a job's: the digests that slots had before it began. Any further inputs of theirs have been removed since."""
    replaceable: bool = False

    def serves(self, needed: "Revision") -> bool:
        return self.digest == needed.digest or self.difference(needed) is None

    def difference(self, needed: "Revision") -> str | None:
        """Why this cannot do the work of `needed`, if it cannot. Having gained optional inputs is no reason."""
        if self.replaceable != needed.replaceable:
            return "the built-in node, and not the pack's" if self.replaceable else "a pack's node, and not flowq's"
        if self.shape != needed.shape or not self.required <= needed.inputs <= self.inputs:
            return "other inputs" if self.signature == needed.signature else f"version {self.signature}"
        pinned = needed.source if needed.pins_source else ""
        # With the same source, a default differs by host or by process, and no slot might ever have the job's.
        is_same_code = self.source and pinned in ("", self.source)
        if needed.cached and not is_same_code and (changed := needed.defaults - self.defaults):
            return f'another default for "{min(changed)[0]}"'
        if self.inputs != needed.inputs and self.digest in needed.older:
            return "other inputs"
        if self.inputs == needed.inputs and pinned and self.source and _own_part(self.source) != _own_part(pinned):
            return "other source code"
        return None


class Descriptor(_Frozen):
    """A node type's handles and options. Workers announce theirs, and each job stores those that it uses."""

    type: str
    version: str = "1"
    description: str = ""
    input_mode: Literal["buffered", "stream"] = "buffered"
    runs_on: Literal["worker", "coordinator", "client"] = "worker"
    join: Literal["zip", "cross"] | None = None
    paired: bool = False
    """Its streams all say something of the same items, so each must be connected and they must have one shape."""
    inputs: dict[str, InputSpec] = {}
    dynamic_inputs: bool = False
    outputs: dict[str, OutputSpec] = {}
    dynamic_outputs: bool = False
    generator: bool = False
    tags: tuple[str, ...] = ()
    min_vram_gb: float = 0
    model: str | None = None
    engine: bool = False
    """It is a built-in generator, whose model decides which pool runs it."""
    processor: str = ""
    """Of a built-in node that puts an image through another kind of model: that kind. Slots fingerprint its weights."""
    replaceable: bool = False
    """It is built in, and flowq 0.1.0 left its type for packs to define. Such a pack's node counts in its place."""
    batch: Batch | None = None
    autosave: bool = False
    noted: tuple[str, ...] = ()
    """Inputs that only label the result: they are copied to the manifest and are no part of the cache key."""
    retries: int = 2
    timeout: float | None = None
    atomic: bool = False
    cache: bool = False
    added: dict[str, Any] = {}
    """The inputs that this version has gained, each with the value at which it does what it did without that input."""
    source: str = ""
    """The digest of a user's node's code, where that is known."""
    pins_source: bool = True
    """False where the submitter had only a stub, or had it from the farm, whose next workers may have an edit."""
    context_scope: ContextScope = ""
    """What its source seems to read of its context, beyond the seed."""
    reads_seed: bool = False
    """Its source seems to read `Context.seed`."""

    @property
    def _shape(self) -> tuple[Any, ...]:
        outputs = {name: (out.kind, out.source, out.group, out.collapse) for name, out in self._own_outputs.items()}
        return outputs, self.input_mode, self.generator, self.autosave

    @property
    def _own_outputs(self) -> dict[str, OutputSpec]:
        return {name: output for name, output in self.outputs.items() if not output.declared}

    def with_outputs(self, declared: dict[str, Schema]) -> "Descriptor":
        """For one node. Its revision is still the type's, so the same slots serve it."""
        added = {
            name: OutputSpec(kind="single", source=EXECUTION, type=t, declared=True) for name, t in declared.items()
        }
        return Descriptor.model_validate(self.model_dump() | {"outputs": self._own_outputs | added})

    @cached_property
    def signature(self) -> str:
        """Its version and its handles, but for the inputs that it has gained. The cache's keys depend on this."""
        return f"{self.version}:{_digest(sorted(self.inputs.keys() - self.added.keys()), *self._shape)}"

    @property
    def has_weights(self) -> bool:
        """Whether slots report the fingerprints of its model's weights."""
        return self.engine or bool(self.processor)

    @property
    def is_kept_by_content(self) -> bool:
        """Whether an update finds its results by their inputs, wherever their items have moved."""
        return self.cache and self.runs_on == "worker" and not self.generator

    @cached_property
    def defaults(self) -> Values:
        return {name: spec.default for name, spec in self.inputs.items() if not spec.required}

    @cached_property
    def interface(self) -> str:
        """Where this is equal, the same given inputs mean the same call."""
        return _digest(self.version, *self._shape, sorted(self.inputs), sorted(self._defaults_as_json))

    @property
    def _defaults_as_json(self) -> frozenset[tuple[str, str]]:
        return frozenset((name, json.dumps(value, default=repr)) for name, value in self.defaults.items())

    @cached_property
    def revision(self) -> Revision:
        inputs = frozenset(self.inputs)
        return Revision(
            digest=self.interface + ("built-in" if self.replaceable else self.source),
            signature=self.signature,
            shape=_digest(self.version, *self._shape),
            source=self.source,
            required=inputs.difference(self.defaults),
            inputs=inputs,
            defaults=self._defaults_as_json,
            cached=self.cache,
            pins_source=self.pins_source,
            replaceable=self.replaceable,
        )

    def following(self, earlier: "Descriptor") -> "Descriptor":
        """With the optional inputs that it has gained since `earlier` marked as `added`, if its version is the same.

        An input stays marked after it is removed, so that it cannot come back with another default and the same keys.
        """
        original = earlier.inputs.keys() - earlier.added.keys()
        if self.revision.shape != earlier.revision.shape or not self.revision.required <= original <= set(self.inputs):
            return self
        gained = {name: value for name, value in self.defaults.items() if name not in original}
        added = gained | earlier.added | self.added
        return self if added == self.added else Descriptor.model_validate(self.model_dump() | {"added": added})

    @cached_property
    def series(self) -> dict[str, tuple[str, ...]]:
        """The handles that are numbered together, by the name of their iteration group or chunk stream."""
        found: dict[str, tuple[str, ...]] = {}
        for handle, output in self.outputs.items():
            if output.kind in ("iteration", "chunk"):
                name = output.group or handle
                found[name] = (*found.get(name, ()), handle)
        return found

    @cached_property
    def singles(self) -> tuple[str, ...]:
        """The handles that carry at most one value per invocation."""
        kinds = ("single", "aggregate") if self.input_mode == "stream" else ("single", "forward")
        return tuple(handle for handle, output in self.outputs.items() if output.kind in kinds)

    @cached_property
    def fills_index(self) -> bool:
        return INDEX in self.outputs and self.outputs[INDEX].group is not None

    def faults(self) -> list[str]:
        """What is contradictory in the correlation metadata. Announced descriptors are checked like local ones."""
        faults = [f'output "{name}" {fault}' for name, out in self.outputs.items() if (fault := self._fault(out))]
        groups = {out.group for out in self.outputs.values()}
        faults += [
            f'output "{name}" has the name of an iteration group that it is not in. Rename one of them.'
            for name, out in self.outputs.items()
            if name in groups and out.group is None and out.kind in ("iteration", "chunk")
        ]
        if len({out.collapse for out in self.outputs.values() if out.collapse}) > 1:
            faults.append("its aggregate outputs collapse different levels. Split it into two nodes.")
        named = [self.model] if self.model else []
        faults += [
            f'"{name}" is named in its options but is not one of its inputs ({", ".join(self.inputs)}).'
            for name in (*named, *(self.batch.over if self.batch else ()), *self.noted)
            if name not in self.inputs
        ]
        if self.batch and (self.generator or self.model in self.batch.over):
            faults.append("batch= needs a function that returns a list, and its model cannot be one of `over`.")
        return faults

    def _fault(self, output: OutputSpec) -> str | None:
        source = self.inputs.get(output.source)
        if output.source != EXECUTION and source is None:
            return f'has the source "{output.source}", which is not one of its inputs ({", ".join(self.inputs)}).'
        if output.kind == "aggregate" and self.input_mode != "stream":
            return "is an aggregate, which a buffered node cannot have. Write it with @flowq.stream_node."
        if output.kind == "aggregate" and output.collapse is None:
            return "is an aggregate and must say what it collapses."
        if output.kind in ("forward", "aggregate"):
            if source is None:
                return f"is {output.kind} and must name an input as its source."
            if self.input_mode == "stream" and not source.stream:
                return f'has the setting "{output.source}" as its source. Name one of the streamed inputs.'
        return None
