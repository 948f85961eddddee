"""The decorators that make a function a node. The function stays callable as it was written."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

from flowq.protocol.descriptors import Batch
from flowq.protocol.errors import FlowqError
from flowq.protocol.values import Values
from flowq.sdk.definition import Definition
from flowq.sdk.interfaces import Files
from flowq.sdk.kinds import Output
from flowq.sdk.registry import register

F = TypeVar("F", bound=Callable[..., Any])

_ATTRIBUTE = "__flowq_node__"


def definition_on(function: object) -> Definition:
    """The definition that a decorator has left on a function."""
    definition: Definition | None = getattr(function, _ATTRIBUTE, None)
    if definition is None:
        raise FlowqError(f"{function!r} is not a node. Decorate it with @flowq.node, or give a type name.")
    return definition


def _names(names: Iterable[str]) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(names)


def batch(size: int, *, over: Iterable[str]) -> Batch:
    """Declare, as `batch=` of `flowq.node`, that up to `size` items may share [one call](writing-nodes.md#batches).

    The items must agree on all inputs but those in `over`. Those inputs arrive as lists, and the function returns a
    list of the same length.
    """
    if size < 1 or not (names := _names(over)):
        raise FlowqError("flowq.batch needs a size of at least 1 and the names of the inputs that vary.")
    return Batch(size=size, over=names)


def _define(type: str, outputs: Mapping[str, Output] | None, options: Values, **fields: Any) -> Callable[[F], F]:
    if not isinstance(type, str) or not type:
        raise FlowqError('A node needs a type name: write @flowq.node("acme.Name") above the function.')
    if outputs is not None and not (
        isinstance(outputs, Mapping) and all(isinstance(o, Output) for o in outputs.values())
    ):
        raise FlowqError(
            f'Node type "{type}": outputs= maps each handle to a kind, as in {{"word": flowq.iteration()}}.'
        )

    def decorate(function: F) -> F:
        definition = Definition(type, function, outputs, options, **fields)
        if definition.streams and not inspect.iscoroutinefunction(function):
            raise FlowqError(f'Node type "{type}": a stream node is `async def {function.__name__}(inputs, outputs)`.')
        register(definition)
        setattr(function, _ATTRIBUTE, definition)
        return function

    return decorate


def node(
    type: str,
    *,
    outputs: Mapping[str, Output] | None = None,
    optional: Iterable[str] = (),
    tags: Iterable[str] = (),
    min_vram_gb: float = 0,
    model: str | None = None,
    batch: Batch | None = None,
    autosave: bool = False,
    retries: int = 2,
    timeout: float | None = None,
    atomic: bool = False,
    cache: bool = False,
    version: str | int = 1,
) -> Callable[[F], F]:
    """Make a function a [node](writing-nodes.md) that runs on the workers, once for each item.

    - `type`: the name by which workflows know it, such as `"acme.Score"`.
    - `outputs`: the outputs by name, each with its kind. Without this, there is one output, named `output`.
    - `optional`: inputs that take their default when their edge drops an item. Otherwise the node drops the item too.
    - `tags`, `min_vram_gb`: it runs only on slots that have all of these tags, and that much GPU memory.
    - `model`: the input that names its model. Work goes to slots that have that model loaded.
    - `batch`: see `flowq.batch`.
    - `autosave`: the images in its outputs, however nested, are saved and listed in the manifest.
    - `retries`: further attempts after an exception. A `flowq.PermanentError` is never retried.
    - `timeout`: seconds for each item and attempt. Loading with `ctx.model` does not count.
    - `atomic`: a generator's frames are held back until it ends, so a retry may yield different ones.
    - `cache`: any job of this farm [reuses a result](writing-nodes.md#the-cache-and-the-context) for the same inputs.
    - `version`: raise it when the results change. Earlier results are then not reused, and workers with another version
      get none of its work.
    """
    if retries < 0 or (timeout is not None and timeout <= 0):
        raise FlowqError(f'Node type "{type}": retries cannot be negative, and timeout must be above 0 seconds.')
    if not isinstance(batch, Batch | None):
        raise FlowqError(f'Node type "{type}": write batch=flowq.batch(8, over=["prompt"]), naming what varies.')
    options = {
        "tags": tuple(sorted(_names(tags))),
        "min_vram_gb": min_vram_gb,
        "model": model,
        "batch": batch,
        "autosave": autosave,
        "retries": retries,
        "timeout": timeout,
        "atomic": atomic,
        "cache": cache,
        "version": str(version),
    }
    return _define(type, outputs, options, optional=frozenset(_names(optional)))


def stream_node(
    type: str,
    *,
    inputs: Iterable[str],
    outputs: Mapping[str, Output],
    optional: Iterable[str] = (),
    version: str | int = 1,
) -> Callable[[F], F]:
    """Make `async def f(inputs, outputs, ...)` a [stream node](writing-nodes.md#stream-nodes), which reads all of a
    parent's items in order.

    `inputs` names its streams, and the function's further parameters are settings or a `Context`. The other options are
    those of `flowq.node`. It runs in the coordinator, and again whenever its job resumes, so it must be deterministic.
    """
    if not (streams := _names(inputs)):
        raise FlowqError(f'Node type "{type}": inputs= must name at least one stream.')
    options = {"input_mode": "stream", "runs_on": "coordinator", "version": str(version)}
    return _define(type, outputs, options, streams=streams, optional=frozenset(_names(optional)))


def builtin(
    type: str,
    *,
    outputs: Mapping[str, Output] | None = None,
    streams: Iterable[str] = (),
    optional: Iterable[str] = (),
    plain: bool = False,
    interprets: bool = False,
    size: Callable[[Values], int] | None = None,
    check: Callable[[Values], None] | None = None,
    pin: Callable[[Values, Files], Values] | None = None,
    **options: Any,
) -> Callable[[F], F]:
    """Define one of flowq's own nodes, which may use what users' nodes cannot: see `Definition` and `Descriptor`.

    It runs in the coordinator, and so must be quick and deterministic, unless it says `runs_on="worker"`.
    """
    streams = tuple(streams)
    options = {"runs_on": "coordinator", "input_mode": "stream" if streams else "buffered", **options}
    fields = {"plain": plain, "interprets": interprets, "size": size, "check": check, "pin": pin}
    return _define(type, outputs, options, streams=streams, optional=frozenset(optional), **fields)
