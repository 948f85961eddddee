"""Stream nodes that pass some of a parent's items on under their own keys.

Each settles every item on every output as it reads it, or returns, so none leaves items waiting behind it.
"""

from collections.abc import Callable, Hashable
from typing import Any

from flowq.nodes.control.expressions import compile_expression, compile_predicate
from flowq.nodes.equality import canonical
from flowq.protocol.errors import PermanentError
from flowq.protocol.values import Values, json_line
from flowq.sdk.context import Context
from flowq.sdk.decorators import builtin
from flowq.sdk.kinds import forward
from flowq.sdk.streams import Inputs, Outputs

_ITEM = "input_item"
_PASSED = {"output": forward(_ITEM)}
_COUNTED = {**_PASSED, "index": forward(_ITEM, type=int)}
_LOGGED_CHARACTERS = 500


async def _keep(inputs: Inputs, outputs: Outputs, test: Callable[[Any], bool]) -> None:
    """Pass on the items that meet the test. One that cannot be tested fails alone."""
    async for envelope in inputs.envelopes(_ITEM):
        try:
            wanted = test(envelope.value)
        except PermanentError as error:
            await outputs.fail("output", envelope, error)
            continue
        if wanted:
            await outputs.forward("output", envelope)
        else:
            await outputs.drop("output", envelope)


def _check_predicate(known: Values) -> None:
    if isinstance(predicate := known.get("predicate"), str):
        compile_predicate(predicate)


def _check_key(known: Values) -> None:
    if isinstance(key := known.get("key"), str) and key.strip():
        compile_expression(key)


@builtin("nodetool.control.Take", streams=[_ITEM], outputs=_COUNTED, plain=True)
async def take(inputs: Inputs, outputs: Outputs, n: int = 1) -> None:
    """Pass on the first `n` items. The work that makes the others still runs."""
    if n <= 0:
        return
    passed = 0
    async for envelope in inputs.envelopes(_ITEM):
        await outputs.forward("output", envelope)
        await outputs.forward("index", envelope, passed)
        passed += 1
        if passed == n:
            return


@builtin("nodetool.control.Drop", streams=[_ITEM], outputs=_COUNTED, plain=True)
async def drop(inputs: Inputs, outputs: Outputs, n: int = 1) -> None:
    """Pass on all but the first `n` items."""
    index = -max(n, 0)
    async for envelope in inputs.envelopes(_ITEM):
        if index < 0:
            await outputs.drop("output", envelope)
            await outputs.drop("index", envelope)
        else:
            await outputs.forward("output", envelope)
            await outputs.forward("index", envelope, index)
        index += 1


@builtin("nodetool.control.TakeWhile", streams=[_ITEM], outputs=_PASSED, plain=True, check=_check_predicate)
async def take_while(inputs: Inputs, outputs: Outputs, predicate: str = "true") -> None:
    """Pass items on until the expression `predicate` is false for one."""
    holds = compile_predicate(predicate)
    async for envelope in inputs.envelopes(_ITEM):
        try:
            if not holds(envelope.value):
                return
        except PermanentError as error:
            await outputs.fail("output", envelope, error)
        else:
            await outputs.forward("output", envelope)


@builtin("nodetool.control.DropWhile", streams=[_ITEM], outputs=_PASSED, plain=True, check=_check_predicate)
async def drop_while(inputs: Inputs, outputs: Outputs, predicate: str = "false") -> None:
    """Drop items until the expression `predicate` is false for one, and pass on that one and the rest."""
    holds = compile_predicate(predicate)
    begun = False

    def has_begun(item: Any) -> bool:
        nonlocal begun
        begun = begun or not holds(item)
        return begun

    await _keep(inputs, outputs, has_begun)


@builtin("nodetool.control.FilterEqual", streams=[_ITEM], outputs=_PASSED, plain=True)
async def filter_equal(inputs: Inputs, outputs: Outputs, value: Any = None, invert: bool = False) -> None:
    """Pass on the items that equal `value`, or with `invert` those that do not."""
    wanted = canonical(value)
    await _keep(inputs, outputs, lambda item: (canonical(item) == wanted) != invert)


@builtin("nodetool.control.FilterCode", streams=[_ITEM], outputs=_PASSED, plain=True, check=_check_predicate)
async def filter_code(inputs: Inputs, outputs: Outputs, predicate: str = "true") -> None:
    """Pass on the items for which the expression `predicate` is true."""
    await _keep(inputs, outputs, compile_predicate(predicate))


@builtin("nodetool.control.Distinct", streams=[_ITEM], outputs=_PASSED, plain=True, check=_check_key)
async def distinct(inputs: Inputs, outputs: Outputs, key: str = "") -> None:
    """Pass on the first of each set of equal items, compared whole or by the expression `key`."""
    key_of = compile_expression(key if key.strip() else "item")
    seen: set[Hashable] = set()

    def is_new(item: Any) -> bool:
        before = len(seen)
        seen.add(canonical(key_of(item)))
        return len(seen) > before

    await _keep(inputs, outputs, is_new)


@builtin("nodetool.control.Tap", streams=[_ITEM], outputs=_PASSED, plain=True)
async def tap(inputs: Inputs, outputs: Outputs, ctx: Context, label: str = "tap") -> None:
    """Log each item and pass it on."""
    async for envelope in inputs.envelopes(_ITEM):
        shown = json_line(envelope.value)
        if len(shown) > _LOGGED_CHARACTERS:
            shown = f"{shown[:_LOGGED_CHARACTERS]}..."
        ctx.log(f"{label} {list(envelope.key)}: {shown}")
        await outputs.forward("output", envelope)
