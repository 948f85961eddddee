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

ATTRIBUTE = "__flowq_node__"


def _names(names: Iterable[str]) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(names)


def batch(size: int, *, over: Iterable[str]) -> Batch:
    """Call up to `size` invocations together when they agree on all inputs but those in `over`.

    Those inputs arrive as lists, and the function returns a list that is as long.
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
        setattr(function, ATTRIBUTE, definition)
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
    """Make a function a node that runs on workers, once for each key."""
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
    """Make `async def f(inputs, outputs, **settings)` a node that runs in the coordinator, once for each parent.

    It runs again whenever its job resumes, so it must be deterministic. While it blocks, its whole job waits.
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
