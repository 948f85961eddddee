"""The asynchronous clients offer what the blocking ones do."""

import asyncio
import inspect
import warnings

import pytest

import flowq
from flowq.client.async_methods import Wrapper, in_thread
from flowq.client.warning import warn

STREAMS = {"events", "subscribe", "watch", "images"}


def methods(cls):
    return {name: each for name, each in inspect.getmembers(cls, inspect.isfunction) if not name.startswith("_")}


@pytest.mark.parametrize("name", ["Client", "JobHandle"])
def test_each_method_has_an_asynchronous_twin_with_the_same_parameters(name):
    blocking, twins = methods(getattr(flowq, name)), methods(getattr(flowq, f"Async{name}"))
    assert blocking.keys() == twins.keys()
    for method, twin in twins.items():
        parameters = [list(inspect.signature(each).parameters.values()) for each in (blocking[method], twin)]
        assert parameters[0] == parameters[1], method
        assert inspect.iscoroutinefunction(twin) == (method not in STREAMS), method


def test_a_warning_from_a_borrowed_thread_points_at_the_awaiting_line_and_can_stop_the_work():
    def work(done):
        warn(["Careful."])
        done.append(True)

    class Twin(Wrapper):
        call = in_thread(work)

    async def caller(done):
        await Twin(done).call()

    with pytest.warns(flowq.FlowqWarning, match="Careful") as caught:
        asyncio.run(caller([]))
    assert [(each.filename, each.lineno) for each in caught] == [(__file__, caller.__code__.co_firstlineno + 1)]
    with warnings.catch_warnings(action="error"), pytest.raises(flowq.FlowqWarning):
        asyncio.run(caller(done := []))
    assert done == []
