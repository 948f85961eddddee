"""What a result was made with beyond its inputs: its node's source and its weights. That decides where it may be used.

A job draws with one set of weights under each name: the first that a slot reports.
"""

import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple

from flowq.coordinator.core.invocations.invocation import Invocation, NodeState
from flowq.protocol.descriptors import Revision
from flowq.protocol.events import LogUpdate
from flowq.protocol.identity import KEY_PREFIX_BYTES, is_digest_of
from flowq.protocol.models import Fingerprint
from flowq.protocol.signals import Fingerprints, SuccessSignal
from flowq.protocol.values import pack, unpack
from flowq.store.rows import Outcome

_MARK = b"made:"
_BY_NAME_ALONE = (
    "Some images come from the cache, which knows a server's checkpoints and LoRAs only by name. "
    "If you have replaced one under the same name, start a new job with --no-cache."
)


class Origin(NamedTuple):
    """Kept as the `digest` of a cached node's finished outcome, which has no more use for its frames' hash.

    There it follows the start of the key under which the outcome is cached.
    """

    source: str
    weights: tuple[Fingerprint, ...]
    """In the order of `Invocation.weights_named`."""


@functools.lru_cache(maxsize=1024)
def _encode(source: str, weights: tuple[Fingerprint, ...]) -> bytes:
    return _MARK + pack([source, weights])


@functools.lru_cache(maxsize=1024)
def _decode(encoded: bytes) -> Origin:
    source, weights = unpack(encoded[len(_MARK) :])
    return Origin(source, tuple(Fingerprint(*each) for each in weights))


def _origin_of(outcome: Outcome) -> Origin | None:
    """None for an outcome of flowq 0.1.0."""
    encoded = outcome.digest[KEY_PREFIX_BYTES:]
    return _decode(encoded) if encoded.startswith(_MARK) else None


def with_key(origin: bytes, key: bytes) -> bytes:
    """`key` is empty for a result that is not cached."""
    return key[:KEY_PREFIX_BYTES].ljust(KEY_PREFIX_BYTES) + origin


def is_kept_under(outcome: Outcome, key: bytes) -> bool:
    """A key names its outcome by place and inputs, so it may also find one of other defaults that has replaced that."""
    return is_digest_of(outcome.digest, key) or _origin_of(outcome) is None


def read_its_place(invocation: Invocation, outcome: Outcome) -> bool:
    """Whether a result of flowq 0.1.0 belongs under the key with the seed, though it may not have been kept there."""
    return bool(invocation.node.descriptor.context_scope) and _origin_of(outcome) is None


class Origins:
    """Decides whether a run may use a result, new or stored. It warns once of each thing that it cannot verify."""

    def __init__(self, show: Callable[[LogUpdate], None]) -> None:
        self._show = show
        self._weights: dict[str, Fingerprint] = {}
        self._unconfirmed: dict[str, tuple[Invocation, float]] = {}
        """By the name of their weights: the first invocation with an outcome from flowq 0.1.0, and its time."""
        self._warned: set[tuple[str, str]] = set()

    def unknown(self, invocation: Invocation) -> tuple[str, ...]:
        """The names of its weights whose fingerprints no slot has reported yet."""
        return tuple(name for name in invocation.weights_named if name not in self._weights)

    def required(self, invocations: Iterable[Invocation]) -> dict[str, str] | None:
        """What a task of these must be drawn with."""
        if not (known := self._weights):
            return None
        return {name: known[name].digest for each in invocations for name in each.weights_named if name in known}

    def learn(self, reported: Fingerprints) -> bool:
        """Returns False, having learnt nothing, if the job already has other weights under one of these names."""
        known = self._weights
        if any(name in known and known[name].digest != digest for name, (digest, *_) in reported.items()):
            return False
        for name in reported.keys() - known.keys():
            known[name] = Fingerprint(*reported[name])
            self._check_unconfirmed(name)
        return True

    def of_success(self, invocation: Invocation, signal: SuccessSignal) -> tuple[bytes, bool]:
        """A cached node's origin, and whether the cache may have the result."""
        node, reported = invocation.node, signal.weights or {}
        interface = node.descriptor.interface
        if signal.of_job:
            self._warn(node, "Its results are not cached, since it reads ctx.job or ctx.channels. Remove cache=True.")
        # A late result of an earlier run, or one from a slot whose node has gained inputs, had other defaults.
        is_described = not signal.revision or signal.revision.startswith(interface)
        weights = tuple(Fingerprint(*reported[name]) for name in invocation.weights_named if name in reported)
        is_confirmed = len(weights) == len(invocation.weights_named)
        return _encode(signal.revision[len(interface) :], weights), is_described and is_confirmed and not signal.of_job

    def answers(self, invocation: Invocation, outcome: Outcome, seeded: bool) -> bool:
        """Whether a result that the cache has under the invocation's key is one that it could give."""
        names, origin = invocation.weights_named, _origin_of(outcome)
        if names and self.unknown(invocation):
            return False
        if names and self._is_corrected(invocation, origin):
            return False
        if origin:
            return not names or [each.digest for each in origin.weights] == [self._weights[n].digest for n in names]
        # flowq 0.1.0 noted neither the weights, nor that a node had read more of its context than the seed.
        scope = invocation.node.descriptor.context_scope
        if not names and (not scope or (scope == "item" and seeded)):
            return True
        event = unpack(outcome.event) if outcome.event else {}
        if names:
            return all(self._weights[name].changed <= event.get("time", 0) for name in names)
        place = invocation.node.id, invocation.encoded_trail, invocation.input_hash
        # Without a worker it was itself a hit, perhaps of another seed's.
        return scope == "item" and outcome[1:4] == place and event.get("worker") is not None

    def _is_corrected(self, invocation: Invocation, origin: Origin | None) -> bool:
        """Whether it was drawn by an earlier flowq, which would have drawn it wrongly."""
        current = self._weights[invocation.weights_named[0]]
        edition = origin.weights[0].edition if origin and origin.weights else 0
        return edition < current.edition and current.corrects(invocation.inputs)

    def of_hit(self, invocation: Invocation, outcome: Outcome) -> bytes:
        """The origin goes with the result into this job, and so into every later one."""
        if invocation.wants and not invocation.weights_named:
            self._warn(invocation.node, _BY_NAME_ALONE)
        if origin := _origin_of(outcome):
            self._check_source(invocation.node, origin)
            return outcome.digest[KEY_PREFIX_BYTES:]
        return _encode("", tuple(self._weights[name] for name in invocation.weights_named))

    def on_replay(self, invocation: Invocation, outcome: Outcome) -> None:
        """The job's own finished outcome stands, whatever has changed since."""
        node, names = invocation.node, invocation.weights_named
        if origin := _origin_of(outcome):
            self._check_source(node, origin)
            if len(origin.weights) == len(names) and not self.learn(dict(zip(names, origin.weights, strict=True))):
                self._warn(node, _mixed(" or ".join(names), "have"))
        elif outcome.event:
            for name in names:
                if name not in self._unconfirmed:
                    self._unconfirmed[name] = invocation, unpack(outcome.event)["time"]
                    self._check_unconfirmed(name)

    def on_placed(self, node: NodeState, revision: Revision) -> None:
        """A slot may serve a job with a node that is not quite the job's, but not in silence."""
        needed, descriptor = node.revision, node.descriptor
        if revision.digest == needed.digest or not revision.source:
            return
        theirs = f"A worker's {descriptor.type}"
        if revision.inputs != needed.inputs:
            self._warn(
                node,
                f"{theirs} has gained inputs since the job began, and the job goes on with "
                "that code. If its results differ, raise its version, pause the job and resume it.",
            )
        elif changed := needed.defaults - revision.defaults:
            uncached = " Its results are not cached." if descriptor.cache else ""
            self._warn(
                node,
                f'{theirs} has another default for "{min(changed)[0]}" than the job was given, and runs with its own.'
                f"{uncached} If that default depends on the host, work it out inside the function.",
            )
        elif needed.source and revision.source != needed.source:
            what = "takes other code from the files beside its pack" if needed.pins_source else "has other source code"
            self._warn(
                node,
                f"{theirs} {what} than the job was given, and runs as the worker has it. "
                "If the worker's is out of date, restart it with the same files.",
            )

    def on_nobody_to_ask(self, question: Invocation) -> None:
        self._warn(
            question.node,
            f"The cache has images of {question.model}, but serves them only once a slot has confirmed that its "
            "weights are the ones that drew them. Start a worker that has those files. It loads nothing for that.",
        )

    def _check_unconfirmed(self, name: str) -> None:
        if name in self._unconfirmed and name in self._weights:
            invocation, drawn_at = self._unconfirmed[name]
            node = invocation.node
            if self._weights[name].corrects(invocation.inputs):
                self._warn(
                    node,
                    f"This job's earlier images are kept, but the flowq that drew them called {name} wrongly, "
                    "and the rest will differ. For images that are all alike, start a new job.",
                )
            if self._weights[name].changed > drawn_at:
                self._warn(node, _mixed(name, "may have"))

    def _check_source(self, node: NodeState, origin: Origin) -> None:
        descriptor = node.descriptor
        if origin.source and descriptor.source not in ("", origin.source):
            self._warn(
                node,
                f"The source of {descriptor.type} has changed but its version is still {descriptor.version}, so "
                "results of the old source are reused. If they are no longer right, raise its version.",
            )

    def _warn(self, node: NodeState, content: str) -> None:
        if (node.id, content) not in self._warned:
            self._warned.add((node.id, content))
            self._show(node.warning(content))


def _mixed(name: str, have: str) -> str:
    return (
        f"The files of {name} {have} changed since this job drew its earlier images, which are kept. "
        "For images that are all of the same weights, start a new job."
    )
