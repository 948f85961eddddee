"""`steps` in msgpack, between the coordinator and an evaluator's process. Both ends are the same flowq."""

from collections.abc import Callable
from hashlib import blake2b
from typing import Any, get_args

from flowq.coordinator.evaluation.planning import plan_of
from flowq.coordinator.evaluation.steps import Counts, EvaluationSpec, StepRequest, StepResult
from flowq.kernel.ancestry import Ancestor
from flowq.kernel.answers import Answer
from flowq.kernel.outbox import Failure, FramesWanted, NodeEnded, Outbox, Pairing, Ready, Result
from flowq.protocol.errors import FlowqError, StorageUnavailable
from flowq.protocol.jobs import JobOptions, NodeProgress
from flowq.protocol.values import pack, unpack
from flowq.store.rows import Pinned

_ANSWERS = get_args(Answer)
_SHORT = 1024
_REMEMBERED_BYTES = 16 << 20
_SCALARS = frozenset({int, float, bool, type(None)})


def encode_spec(spec: EvaluationSpec) -> bytes:
    options, columns = spec.options.model_dump_json(), spec.pinned.columns()
    return pack([spec.job, options, columns, spec.repeated, spec.suspect, spec.redraws])


def decode_spec(data: bytes) -> EvaluationSpec:
    job, options, columns, *rest = unpack(data)
    pinned = Pinned.from_columns(*columns)
    return EvaluationSpec(job, JobOptions.model_validate_json(options), pinned, plan_of(pinned), *rest)


def encode_request(request: StepRequest) -> bytes:
    return pack([[(_ANSWERS.index(type(answer)), *answer) for answer in request.answers], *request[1:]])


def decode_request(data: bytes) -> StepRequest:
    answers, *rest = unpack(data)
    return StepRequest([_ANSWERS[kind](node, tuple(trail), *more) for kind, node, trail, *more in answers], *rest)


def encode_result(result: StepResult) -> bytes:
    """A value that many invocations share, such as a ComfyUI graph, is sent once, so that it is held once."""
    places: dict[int, int] = {}
    shared: list[bytes] = []
    ready = []
    for node, trail, inputs, ancestors in result.outbox.ready:
        references = {}
        for name, value in inputs.items():
            if type(value) not in _SCALARS and (type(value) is not str or len(value) > _SHORT):
                if id(value) not in places:
                    places[id(value)] = len(shared)
                    shared.append(pack(value))
                references[name] = places[id(value)]
        ready.append((node, trail, inputs | dict.fromkeys(references), references, ancestors))
    box = result.outbox
    lists = [box.wanted, box.results, box.failures, box.pairings, box.notices, box.started, box.ended]
    counts = ([node.model_dump() for node in result.counts.nodes], result.counts.values) if result.counts else None
    return pack(
        [None, shared, ready, lists, result.more, result.poll_seconds, result.finished, result.throttled, counts]
    )


def encode_error(error: FlowqError | StorageUnavailable) -> bytes:
    return pack([(isinstance(error, StorageUnavailable), str(error))])


class SharedValues:
    """Unpacks a value that it has lately unpacked to the same object, so that one copy is held and not one a step."""

    def __init__(self) -> None:
        self._recent: dict[bytes, tuple[Any, int]] = {}
        self._bytes = 0

    def __call__(self, packed: bytes) -> Any:
        recent, digest = self._recent, blake2b(packed).digest()
        if (entry := recent.pop(digest, None)) is None:
            entry = unpack(packed), len(packed)
            self._bytes += len(packed)
        recent[digest] = entry
        while len(recent) > (4 if self._bytes > _REMEMBERED_BYTES else 64):
            self._bytes -= recent.pop(next(iter(recent)))[1]
        return entry[0]


def decode_result(data: bytes, unpack_shared: Callable[[bytes], Any]) -> StepResult:
    """Raises the error that the step ended in. `unpack_shared` may remember values from step to step."""
    error, *fields = unpack(data)
    if error:
        raise (StorageUnavailable if error[0] else FlowqError)(error[1])
    shared, ready, lists, more, poll_seconds, finished, throttled, counts = fields
    values = [unpack_shared(packed) if len(packed) > _SHORT else unpack(packed) for packed in shared]
    wanted, results, failures, pairings, notices, started, ended = lists
    outbox = Outbox(
        [
            Ready(
                node,
                tuple(trail),
                inputs | {name: values[place] for name, place in references.items()},
                tuple(Ancestor(*each) for each in ancestors),
            )
            for node, trail, inputs, references, ancestors in ready
        ],
        [FramesWanted(node, tuple(trail), *rest) for node, trail, *rest in wanted],
        [Result(node, tuple(trail), *rest) for node, trail, *rest in results],
        [Failure(node, tuple(trail), *rest) for node, trail, *rest in failures],
        [Pairing(node, tuple(trail), sides) for node, trail, sides in pairings],
        notices,
        started,
        [NodeEnded(*each) for each in ended],
    )
    counted = counts and Counts([NodeProgress(**node) for node in counts[0]], counts[1])
    return StepResult(outbox, more, poll_seconds, finished, throttled, counted)
