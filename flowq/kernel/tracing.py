"""Gives the images that nodes make their `ancestry`, as they enter the kernel."""

from collections.abc import Sequence
from typing import Any

from flowq.graph.plan import Step
from flowq.kernel.ancestry import (
    NO_ANCESTRY,
    NO_TRACE,
    Ancestor,
    Ancestors,
    Trace,
    ancestors_in,
    ancestors_of,
    map_images,
    metadata_of,
    noted_inputs,
)
from flowq.kernel.state import EvaluationState
from flowq.protocol.values import BlobReference, Frame, TracedReference, Trail


class InvocationTracer:
    """For the frames of one invocation on a slot. Its inputs are looked at only once it has given an image."""

    __slots__ = ("_ancestors", "_inputs", "_state", "_step", "_trail")

    def __init__(self, state: EvaluationState, step: Step, trail: Trail, inputs: Frame) -> None:
        self._state, self._step, self._trail, self._inputs = state, step, trail, inputs
        self._ancestors: Ancestors | None = None

    def traced(self, frame: Frame) -> Frame:
        return {handle: map_images(value, self._traced) for handle, value in frame.items()}

    def _traced(self, image: BlobReference) -> BlobReference | TracedReference:
        step, descriptor = self._step, self._step.descriptor
        noted = noted_inputs(descriptor, self._inputs) if descriptor.noted else {}
        if self._ancestors is None:
            if not (given := ancestors_in(descriptor, self._inputs)):
                is_drawn = descriptor.engine
                return TracedReference(image, Trace(NO_ANCESTRY, noted, step.id, self._trail)) if is_drawn else image
            self._ancestors = Ancestors(given)
        ancestry = self._ancestors.ancestry_of(image["sha256"], metadata_of(image), noted, descriptor.engine)
        if ancestry.inherited:
            self._state.has_ancestry = True
        elif not descriptor.engine:
            return image
        return TracedReference(image, Trace(ancestry, noted, step.id if descriptor.engine else "", self._trail))


class StreamTracer:
    """For one call of a user's stream node, which reads and gives images as it likes.

    A forwarded image descends from the item that it replaces. An emitted one descends from the item just read, as
    long as the node has emitted after every item. Once it has not, it may be holding some back, and they all count.
    """

    def __init__(self, state: EvaluationState, settings: Frame) -> None:
        self._state = state
        self._constants = ancestors_of(settings)
        state.has_ancestry |= bool(self._constants)
        self._all = Ancestors(self._constants)
        self._latest: dict[str, Sequence[Ancestor]] = {}
        """By input, those of its last item."""
        self._has_emitted = False
        self._keeps_step = True

    @staticmethod
    def given(value: Any) -> Any:
        """The value as the node gets it: every image is traced, so that any that is not is known to be new."""
        return map_images(value, _known)

    def on_read(self, handle: str, value: Any) -> None:
        if not (ancestors := ancestors_of(value)):
            return
        self._state.has_ancestry = True
        if self._has_emitted:
            self._latest, self._has_emitted = {}, False
        self._keeps_step &= handle not in self._latest
        self._latest[handle] = ancestors
        for ancestor in ancestors:
            self._all.add(ancestor)
        self._all.forget_oldest()

    def emitted(self, value: Any) -> Any:
        self._has_emitted = True
        if not self._keeps_step:
            return self.gathered(value)
        return self._from(value, [ancestor for each in self._latest.values() for ancestor in each])

    def gathered(self, value: Any) -> Any:
        return map_images(value, lambda image: _descended(image, self._all))

    def forwarded(self, value: Any, item: Any) -> Any:
        return self._from(value, own) if (own := ancestors_of(item)) else self.emitted(value)

    def _from(self, value: Any, ancestors: Sequence[Ancestor]) -> Any:
        near = Ancestors([*self._constants, *ancestors])

        def descended(image: BlobReference) -> BlobReference | TracedReference:
            # The metadata of an earlier item says more than the order in which they were read.
            signs = image["sha256"], metadata_of(image)
            return _descended(image, self._all if self._all.match(*signs) and not near.match(*signs) else near)

        return map_images(value, descended)


def _known(image: BlobReference) -> BlobReference | TracedReference:
    return image if isinstance(image, TracedReference) else TracedReference(image, NO_TRACE)


def _descended(image: BlobReference, ancestors: Ancestors) -> BlobReference | TracedReference:
    if isinstance(image, TracedReference):
        return image
    return TracedReference(image, Trace(ancestors.ancestry_of(image["sha256"], metadata_of(image), {}), {}))
