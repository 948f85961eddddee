"""A node's code, with the descriptor that its signature implies."""

import inspect
import json
import typing
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from pydantic import ValidationError

from flowq.protocol.descriptors import INDEX, Descriptor, InputSpec, OutputSpec
from flowq.protocol.errors import FlowqError, PermanentError, suggestion
from flowq.protocol.events import LogUpdate
from flowq.protocol.values import Values
from flowq.sdk.context import Context, scope_of
from flowq.sdk.conversion import from_plain, to_plain
from flowq.sdk.interfaces import Blobs, Files
from flowq.sdk.kinds import Output, iteration, single
from flowq.sdk.schemas import converter_for, schema_of
from flowq.sdk.sources import Source

_REPLACEABLE_PREFIXES = (
    "nodetool.agents.", "nodetool.generators.", "nodetool.control.Loop", "lib.image.", "huggingface.",
    *(f"nodetool.image.{name}" for name in ("Blur", "Channels", "RemoveBackground", "Upscale")),
)  # fmt: skip
"""The built-in types that flowq 0.1.0 lacked, and that users' packs may therefore define."""


@dataclass(eq=False)
class Definition:
    """A node type in the process that has its code: the function, its options, and the descriptor that they imply.

    Annotations are read on first use, so importing a large pack stays quick.
    """

    type: str
    function: Callable[..., Any]
    outputs: Mapping[str, Output] | None
    options: Values
    """Fields of the descriptor."""
    optional: frozenset[str] = frozenset()
    streams: tuple[str, ...] = ()
    plain: bool = False
    """The function takes and gives plain data, and changes none of it, so that nothing need be copied."""
    interprets: bool = False
    """It is a built-in node that runs a program which its user wrote."""
    size: Callable[[Values], int] | None = field(default=None, repr=False)
    """How many items these inputs will give, for the progress bars."""
    check: Callable[[Values], None] | None = field(default=None, repr=False)
    """Raises FlowqError for inputs that cannot work. It gets those that are known at submission."""
    pin: Callable[[Values, Files], Values] | None = field(default=None, repr=False)
    """From the plain inputs that are known at submission, those that replace them: what they name, as it is now."""
    source: Source | None = field(default=None, repr=False)
    """Of a user's node that has a file, as it was when it was loaded."""

    @property
    def is_edited(self) -> bool:
        """Its file no longer has the code that this process runs."""
        return self.source is not None and self.source.is_edited

    def edit_warning(self, runner: str) -> LogUpdate | None:
        """The warning for a job that gets the code which this process loaded, although its file has changed."""
        if not self.is_edited:
            return None
        content = (
            f"{self.type} has been edited since a {runner} loaded it, and runs there as it was. "
            f"To run the edit, restart the {runner}."
        )
        return LogUpdate(type="log_update", content=content, severity="warning")

    @property
    def is_built_in(self) -> bool:
        return self.function.__module__.startswith("flowq.")

    @property
    def is_replaceable(self) -> bool:
        """A pack's node of this type counts in its place, even where only the workers have that pack."""
        return self.type.startswith(_REPLACEABLE_PREFIXES) and self.is_built_in

    @property
    def runs_user_code(self) -> bool:
        return self.interprets or not self.is_built_in

    @cached_property
    def generator(self) -> bool:
        function = inspect.unwrap(self.function)
        return inspect.isgeneratorfunction(function) or inspect.isasyncgenfunction(function)

    @cached_property
    def _hints(self) -> Values:
        """Resolved one by one, so that a name imported only for type checking spoils no other."""
        scope = getattr(inspect.unwrap(self.function), "__globals__", {})
        hints: Values = {}
        for name, annotation in getattr(self.function, "__annotations__", {}).items():
            holder = type("Holder", (), {"__annotations__": {name: annotation}})
            try:
                hints |= typing.get_type_hints(holder, scope, scope, include_extras=True)
            except (NameError, AttributeError, TypeError):
                hints[name] = Context if str(annotation).endswith("Context") else Any
        return hints

    @cached_property
    def _signature(self) -> list[inspect.Parameter]:
        parameters = list(inspect.signature(self.function).parameters.values())
        return parameters[2:] if self.streams else parameters

    @cached_property
    def context_parameter(self) -> str | None:
        for parameter in self._signature:
            hint = self._hints.get(parameter.name)
            if Context in (hint, *typing.get_args(hint)) or (hint is None and parameter.name == "ctx"):
                return parameter.name
        return None

    @cached_property
    def _parameters(self) -> dict[str, inspect.Parameter]:
        named = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)
        return {p.name: p for p in self._signature if p.kind in named and p.name != self.context_parameter}

    def _annotation(self, name: str) -> Any:
        """The type of one invocation's value: a batched function is annotated with lists of them."""
        hint = self._hints.get(name, Any)
        batch = self.options.get("batch")
        return _element(hint) if batch and name in (*batch.over, "return") else hint

    @cached_property
    def descriptor(self) -> Descriptor:
        try:
            descriptor = self._described()
        except ValidationError as error:
            faults = [f"{e['loc'][0]}: {e['msg']}, got {e['input']!r:.80}." for e in error.errors()]
        else:
            faults = descriptor.faults() + self._signature_faults(descriptor.inputs)
        if faults:
            raise FlowqError(*(f'Node type "{self.type}": {fault}' for fault in faults))
        return descriptor

    def _described(self) -> Descriptor:
        inputs = {name: InputSpec(stream=True, optional=name in self.optional) for name in self.streams}
        for name, parameter in self._parameters.items():
            required = parameter.default is parameter.empty
            inputs[name] = InputSpec(
                type=schema_of(self._annotation(name)),
                required=required,
                default=None if required else _plain_default(parameter.default),
                optional=name in self.optional,
            )
        context_reads = self.source.context_reads if self.source and self.context_parameter else ()
        return Descriptor(
            type=self.type,
            description=(inspect.getdoc(self.function) or "").partition("\n\n")[0].replace("\n", " "),
            inputs=inputs,
            dynamic_inputs=any(parameter.kind is parameter.VAR_KEYWORD for parameter in self._signature),
            outputs=self._output_specs(),
            generator=self.generator,
            replaceable=self.is_replaceable,
            source=self.source.digest if self.source else "",
            pins_source=not (self.source and self.source.is_stub),
            context_scope=scope_of(context_reads),
            reads_seed="seed" in context_reads,
            **self.options,
        )

    def _signature_faults(self, inputs: dict[str, InputSpec]) -> list[str]:
        faults = [
            f'optional= names "{name}", which must be an input with a default.'
            for name in sorted(self.optional)
            if name not in inputs or inputs[name].required
        ]
        if any(p.kind in (p.POSITIONAL_ONLY, p.VAR_POSITIONAL) for p in self._signature):
            faults.append("inputs are passed by name, so it cannot have *args or positional-only parameters.")
        if self.streams and len(inspect.signature(self.function).parameters) < 2:
            faults.append("a stream node's first two parameters are `inputs` and `outputs`.")
        return faults + [
            f'"{name}" is both a stream and a parameter. Remove the parameter, and read inputs.stream("{name}").'
            for name in self.streams
            if name in self._parameters
        ]

    def _output_specs(self) -> dict[str, OutputSpec]:
        given = _element(self._annotation("return")) if self.generator else self._annotation("return")
        outputs = self.outputs
        if outputs is None:
            outputs = {"output": iteration(type=given) if self.generator else single(type=given)}
        specs = {}
        for handle, output in outputs.items():
            if handle == INDEX and output.group:
                annotation = int
            else:
                annotation = _handle_type(given, handle) if output.type is None else output.type
            specs[handle] = OutputSpec(
                kind=output.kind,
                source=output.source,
                group=output.group,
                collapse=output.collapse,
                type=schema_of(annotation),
            )
        return specs

    @cached_property
    def _converters(self) -> dict[str, Callable[[Any], Any]]:
        return {name: convert for name in self._parameters if (convert := converter_for(self._annotation(name)))}

    def refuse_unknown(self, names: Iterable[str]) -> None:
        """Raises FlowqError if one of these is not an input of the node."""
        descriptor = self.descriptor
        for name in names:
            if name not in descriptor.inputs and not descriptor.dynamic_inputs:
                raise FlowqError(f'{self.type} has no input "{name}".{suggestion(name, descriptor.inputs)}')

    def arguments(self, inputs: Values, blobs: Blobs) -> Values:
        """Plain inputs as the function's annotations want them."""
        arguments = dict(inputs) if self.plain else {name: from_plain(value, blobs) for name, value in inputs.items()}
        for name, convert in self._converters.items():
            if name in arguments:
                try:
                    arguments[name] = convert(arguments[name])
                except ValidationError as error:
                    first = error.errors()[0]
                    place = "".join(f"[{step!r}]" for step in first["loc"])
                    raise PermanentError(
                        f'Input "{name}"{place}: {first["msg"]}, got {first["input"]!r:.80}.'
                    ) from None
        return arguments

    def default(self, name: str) -> Any:
        return self._parameters[name].default

    def frame(self, given: object) -> object:
        """What the function returned or yielded, as a frame."""
        if self.outputs is None:
            return {"output": given}
        return {} if given is None else given


def _element(annotation: Any) -> Any:
    return next(iter(typing.get_args(annotation)), Any)


def _handle_type(frame_type: Any, handle: str) -> Any:
    if typing.is_typeddict(frame_type):
        return typing.get_type_hints(frame_type).get(handle, Any)
    if typing.get_origin(frame_type) in (dict, Mapping):
        return typing.get_args(frame_type)[1]
    return Any


def _plain_default(default: object) -> Any:
    """None for one that a descriptor, which travels as JSON, cannot hold. The function still gets its own."""
    try:
        json.dumps(plain := to_plain(default, None))
    except (PermanentError, TypeError):
        return None
    return plain
