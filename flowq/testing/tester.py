"""Calls a node in this process with the code that a slot uses, and keeps what the node did for a test to look at."""

import asyncio
import base64
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from flowq.graph.builder import default_id
from flowq.graph.compatibility import list_items
from flowq.graph.wiring import accepts_none
from flowq.protocol.errors import Cancelled, FlowqError, suggestion
from flowq.protocol.values import Frame, Key, Values, images_of, pack, unpack
from flowq.sdk.calling import call_batch, frames_of
from flowq.sdk.channels import Channels
from flowq.sdk.context import Context
from flowq.sdk.conversion import from_plain, to_plain
from flowq.sdk.decorators import definition_on
from flowq.sdk.definition import Definition
from flowq.sdk.media import File, Image
from flowq.sdk.packs import load_packs
from flowq.sdk.registry import definitions
from flowq.testing.runtime import MemoryRuntime

T = TypeVar("T")

_JOB = "test"


class NodeTester:
    """Calls a node as a slot would, in this process and without a farm, and records what the node does.

    ```python
    tester = flowq.NodeTester(acme.swatch)
    image = tester.call(palette="cool", number=1)
    assert tester.saved == [image] and not tester.warnings
    ```

    `node` is a decorated function or a type name. The other arguments decide its `Context`: `seed` is the job's seed,
    and `id` is the node's id, by default the one that `Workflow.add` gives. So `ctx.seed` is the same as on a farm.

    Inputs and results are converted as they are between nodes. An exception is raised to the test at once: there are
    no retries, timeouts or cache. Built-in nodes that run a model need a slot, so test those with `flowq.run`.
    """

    saved: list[Image | File]
    """What a node with `autosave=True` has saved."""
    failures: dict[Key, str]
    """The items that a stream node has failed with `outputs.fail`, each with its error."""

    def __init__(
        self,
        node: Callable[..., Any] | str,
        *,
        seed: int = 0,
        id: str | None = None,
        key: Sequence[int] = (),
        attempt: int = 1,
        device: str = "cpu",
    ) -> None:
        self._definition = _definition_named(node) if isinstance(node, str) else definition_on(node)
        self._descriptor = self._definition.descriptor
        self._seed, self._key, self._attempt = seed, tuple(key), attempt
        self._id = id or default_id(self._definition.type)
        self._runtime = MemoryRuntime(device)
        self.saved, self.failures = [], {}
        if (self._key, attempt, device) != ((), 1, "cpu"):
            self._refuse_for_stream_node("key=, attempt= or device=")

    def call(self, /, **inputs: Any) -> Any:
        """Call the node for one item, and return what it gave.

        That is its value, or a frame if it declares `outputs=`. A generator gives a list of those.

        Give a stream node a list for each stream. In such a list, `...` stands for a dropped item, and an exception
        for an item that has failed on every stream. The result has a list of values for each output.
        """
        if self._definition.streams:
            return self._run(lambda: self._call_stream_node(inputs))
        return self._run(lambda: self._call_items({self._key: inputs}))[0]

    def call_each(self, items: Iterable[Mapping[str, Any]], /, **shared: Any) -> list[Any]:
        """Call the node for each of several items, and return what `call` would for each.

        Each item is a dict of inputs, to which `shared` is added. Their keys are those that `Workflow.each` would
        give them. A node with `batch=` gets them in batches.
        """
        self._refuse_for_stream_node("call_each()")
        keyed = {}
        for position, item in enumerate(items):
            if not isinstance(item, Mapping):
                raise FlowqError(f'Item {position} is {item!r:.80}. Give a dict of inputs, such as {{"text": "a"}}.')
            keyed[(*self._key, position)] = shared | dict(item)
        return self._run(lambda: self._call_items(keyed))

    def cancel(self, after: int = 0) -> None:
        """Cancel the next `call` or `call_each`: `ctx.cancelled` is false `after` times, and then true.

        As on a slot, it is also checked after each `return` and `yield`. A cancelled call's result is discarded, and
        None takes its place. A generator is stopped, and gives the frames that came before.
        """
        self._refuse_for_stream_node("cancel()")
        self._runtime.checks_left = after

    @property
    def models(self) -> dict[str, Any]:
        """The models that `ctx.model` has loaded, by name. Put a stand-in here, and the real one is not loaded."""
        return self._runtime.models

    @property
    def channels(self) -> Channels:
        """The job's channels, on which the test can publish before a call and subscribe after it."""
        return Channels(self._runtime, _JOB)

    @property
    def progress(self) -> list[tuple[float, float]]:
        """Each `(done, total)` that was sent. As on a slot, those in quick succession are left out, but the last."""
        return [(event["progress"], event["total"]) for event in self._events("node_progress")]

    @property
    def previews(self) -> list[Image | str]:
        """Each preview that was sent: text, or a thumbnail."""
        values = (event["value"] for event in self._events("output_update"))
        return [v if isinstance(v, str) else Image.from_bytes(base64.b64decode(v["uri"].split(",")[1])) for v in values]

    @property
    def logs(self) -> list[str]:
        """Each line given to `ctx.log`, of any severity."""
        return [event["content"] for event in self._events("log_update")]

    @property
    def warnings(self) -> list[str]:
        """Those of the lines whose severity is `"warning"`."""
        return [event["content"] for event in self._events("log_update") if event["severity"] == "warning"]

    def _events(self, kind: str) -> list[dict[str, Any]]:
        return [event for event in self._runtime.events if event["type"] == kind]

    def _refuse_for_stream_node(self, what: str) -> None:
        if self._definition.streams:
            raise FlowqError(
                f"{self._definition.type} is a stream node, for which {what} has no meaning. "
                "Use call(), with a list for each stream."
            )

    def _run(self, call: Callable[[], T]) -> T:
        try:
            if not _has_running_loop():
                return call()
            # An async node needs a loop of its own, which cannot run inside a notebook's or an async test's.
            with ThreadPoolExecutor(1) as thread:
                return thread.submit(call).result()
        finally:
            self._runtime.checks_left, self._runtime.is_cancelled = None, False

    def _sent(self, value: Any) -> Any:
        return unpack(pack(to_plain(value, self._runtime.blobs)))

    def _arriving(self, inputs: Values) -> Values:
        """The inputs as edges would bring them: plain data, in which a list input's lone value is in a list."""
        self._definition.refuse_unknown(inputs)
        arriving = {name: self._sent(value) for name, value in inputs.items()}
        for name, spec in self._descriptor.inputs.items():
            if spec.required and name not in arriving:
                raise FlowqError(f'{self._definition.type}: input "{name}" has no default. Give it a value.')
            if name in arriving and list_items(spec.type) is not None and not isinstance(value := arriving[name], list):
                arriving[name] = None if value is None and accepts_none(spec.type) else [value]
        return arriving

    def _received(self, frame: Frame) -> Any:
        frame, blobs = unpack(pack(frame)), self._runtime.blobs
        if self._descriptor.autosave:
            self.saved += [from_plain(reference, blobs) for reference in images_of(frame)]
        return from_plain(frame["output"] if self._definition.outputs is None else frame, blobs)

    def _context(self, key: Key) -> Context:
        return Context(self._runtime, _JOB, self._seed, self._id, key, None, self._attempt)

    def _call_items(self, items: dict[Key, Values]) -> list[Any]:
        items = {key: self._arriving(inputs) for key, inputs in items.items()}
        results: dict[Key, Any] = {key: [] if self._definition.generator else None for key in items}
        for keys in self._calls(items):
            try:
                self._call(keys, [items[key] for key in keys], results)
            except Cancelled:
                if not self._runtime.is_cancelled:
                    raise
            if self._runtime.is_cancelled:
                break
        return list(results.values())

    def _call(self, keys: list[Key], inputs: list[Values], results: dict[Key, Any]) -> None:
        definition, runtime, contexts = self._definition, self._runtime, list(map(self._context, keys))
        if definition.generator:
            for frame in frames_of(definition, inputs[0], contexts[0], runtime.blobs):
                if runtime.cancelled():
                    return
                results[keys[0]].append(self._received(frame))
            return
        if self._descriptor.batch:
            frames = call_batch(definition, inputs, contexts, runtime.blobs)
        else:
            frames = list(frames_of(definition, inputs[0], contexts[0], runtime.blobs))
        if not runtime.cancelled():
            results.update(zip(keys, map(self._received, frames), strict=True))

    def _calls(self, items: dict[Key, Values]) -> list[list[Key]]:
        """The keys that each call gets."""
        if (batch := self._descriptor.batch) is None:
            return [[key] for key in items]
        alike: dict[bytes, list[Key]] = {}
        for key, inputs in items.items():
            alike.setdefault(pack(batch.shared(inputs)), []).append(key)
        return [keys[at : at + batch.size] for keys in alike.values() for at in range(0, len(keys), batch.size)]

    def _call_stream_node(self, inputs: Values) -> dict[str, list[Any]]:
        from flowq.testing.streams import run_stream_node

        definition = self._definition
        streams = {name: inputs[name] for name in definition.streams if name in inputs}
        plain = self._arriving({name: value for name, value in inputs.items() if name not in streams})
        for name, items in (streams or {definition.streams[0]: None}).items():
            if not isinstance(items, Iterable) or isinstance(items, str | bytes | Mapping):
                raise FlowqError(f'{definition.type}: input "{name}" reads a stream. Give it a list of the items.')
            plain[name] = [item if item is ... or isinstance(item, Exception) else self._sent(item) for item in items]
        outputs, failures = run_stream_node(definition, self._id, plain, self._runtime, _JOB, self._seed)
        self.failures |= failures
        return {handle: from_plain(unpack(pack(values)), self._runtime.blobs) for handle, values in outputs.items()}


def _definition_named(node_type: str) -> Definition:
    if node_type not in definitions:
        load_packs()
    if node_type not in definitions:
        remedy = suggestion(node_type, definitions) or " Import the file that defines it."
        raise FlowqError(f'There is no node type "{node_type}".{remedy}')
    return definitions[node_type]


def _has_running_loop() -> bool:
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return False
    return True
