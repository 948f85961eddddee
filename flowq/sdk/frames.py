"""The rules that one invocation's frames must keep, checked where the node runs."""

from collections.abc import Mapping

from flowq.protocol.descriptors import INDEX, Descriptor
from flowq.protocol.errors import PermanentError, suggestion
from flowq.protocol.values import Frame


class FrameTally:
    """Counts an invocation's frames by the handles that they hold, and refuses a frame that breaks a rule."""

    __slots__ = ("_descriptor", "_held", "counts")

    def __init__(self, descriptor: Descriptor) -> None:
        self._descriptor = descriptor
        self._held: set[str] = set()
        self.counts = dict.fromkeys(descriptor.series, 0)

    def add(self, frame: object) -> Frame:
        descriptor = self._descriptor
        if not isinstance(frame, Mapping):
            raise PermanentError(
                f"{descriptor.type} declares outputs=, so it must return or yield dicts keyed by "
                f"{', '.join(descriptor.outputs)}; it gave a {type(frame).__name__}."
            )
        for handle in frame:
            if handle not in descriptor.outputs and not descriptor.dynamic_outputs:
                raise PermanentError(
                    f'{descriptor.type} has no output "{handle}" (it has: {", ".join(descriptor.outputs)}).'
                    + suggestion(str(handle), descriptor.outputs)
                )
            if handle in descriptor.singles:
                if handle in self._held:
                    raise PermanentError(
                        f'{descriptor.type} gave its output "{handle}" twice for one key. '
                        "Declare it with flowq.iteration() or flowq.chunk()."
                    )
                self._held.add(handle)
        if INDEX in frame and descriptor.fills_index:
            raise PermanentError(f'{descriptor.type} gave a value for "index", which flowq fills. Leave it out.')
        for name, handles in descriptor.series.items():
            if not frame.keys().isdisjoint(handles):
                self.counts[name] += 1
        return dict(frame)

    @property
    def dropped(self) -> list[str]:
        """The single outputs that no frame has held."""
        return [handle for handle in self._descriptor.singles if handle not in self._held]
