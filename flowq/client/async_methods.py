"""Makes a method of an asynchronous client from the blocking one, so that each signature and docstring is written once.

The result is a real coroutine function, or asynchronous generator, that type checkers and `inspect` see through.
"""

import asyncio
import functools
import inspect
import threading
from collections.abc import AsyncIterator, Callable, Coroutine, Iterator
from itertools import islice
from types import GenericAlias
from typing import Any, Concatenate, Generic, ParamSpec, TypeVar, get_args

from flowq.client.warning import to_thread
from flowq.farm.remote.session import call_cancelled

Blocking = TypeVar("Blocking", covariant=True)
B = TypeVar("B")
P = ParamSpec("P")
R = TypeVar("R")

_PAGE = 1000


class Wrapper(Generic[Blocking]):
    """An asynchronous object that does its work through a blocking one."""

    def __init__(self, blocking: Blocking) -> None:
        self._blocking = blocking


async def run_cancellable(work: Callable[[], R]) -> R:
    """Run it on a thread. A thread cannot be interrupted, so cancelling the task ends it before its next request."""
    cancelled = threading.Event()

    def run() -> R:
        call_cancelled.set(cancelled)  # In the thread's own copy of the context.
        return work()

    try:
        return await to_thread(run)
    except asyncio.CancelledError:
        cancelled.set()
        raise


def in_thread(
    method: Callable[Concatenate[B, P], R],
) -> Callable[Concatenate[Wrapper[B], P], Coroutine[Any, Any, R]]:
    """For a method that does not wait for a job, and so holds its thread only briefly."""

    @functools.wraps(method)
    async def call(self: Wrapper[B], /, *arguments: P.args, **keywords: P.kwargs) -> R:
        return await run_cancellable(lambda: method(self._blocking, *arguments, **keywords))

    return call


def paged_in_thread(
    method: Callable[Concatenate[B, P], Iterator[R]],
) -> Callable[Concatenate[Wrapper[B], P], AsyncIterator[R]]:
    """For a method that yields many items, which are read on a thread a page at a time."""

    async def call(self: Wrapper[B], /, *arguments: P.args, **keywords: P.kwargs) -> AsyncIterator[R]:
        items = await run_cancellable(lambda: method(self._blocking, *arguments, **keywords))
        while page := await run_cancellable(lambda: list(islice(items, _PAGE))):
            for item in page:
                yield item

    (item_type,) = get_args(inspect.signature(method).return_annotation)
    describe_as(method, call, GenericAlias(AsyncIterator, item_type))
    return call


def describe_as(method: Callable[..., object], wrapper: Any, returns: object) -> None:
    """Give the wrapper the method's name, docstring and parameters, with another return type."""
    functools.update_wrapper(wrapper, method)
    wrapper.__annotations__ = {**inspect.get_annotations(method), "return": returns}
    wrapper.__signature__ = inspect.signature(method).replace(return_annotation=returns)
