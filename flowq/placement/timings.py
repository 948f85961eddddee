"""How long items and loads take: measured where possible, and otherwise guessed from what is most like them."""

from flowq.placement.queues import ReadyQueue, RunningMean

_FIRST_ITEM_SECONDS = 1.0
_FIRST_LOAD_SECONDS = 10.0
"""Before anything is measured. Only their ratio matters: it divides the slots when a farm begins its first job."""


class Timings:
    """The expected seconds for an item and for a model's load, learnt from the tasks that have ended."""

    def __init__(self) -> None:
        self._loads: dict[str, RunningMean] = {}
        self._any_load = RunningMean(_FIRST_LOAD_SECONDS)
        self._of_node_type: dict[str, float] = {}

    def load(self, model: str) -> float:
        return self._loads.get(model, self._any_load).seconds if model else 0.0

    @property
    def usual_load(self) -> float:
        return self._any_load.seconds

    def item(self, queue: ReadyQueue) -> float:
        if queue.timing.samples:
            return max(queue.timing.seconds, 1e-6)
        return self._of_node_type.get(queue.requirements.node_type, _FIRST_ITEM_SECONDS)

    def measure(self, queue: ReadyQueue, seconds: float, items: int, load_seconds: float, expected_load: bool) -> None:
        """ComfyUI reads its checkpoint within the first item, and CUDA warms up there. That counts as loading."""
        timing, model = queue.timing, queue.model
        if not timing.samples:
            timing.cold = bool(model and load_seconds)
        elif timing.cold and not load_seconds:
            hidden = max(timing.seconds - seconds / items, 0)
            self._loads[model].seconds += hidden
            self._any_load.seconds += hidden / len(self._loads)
            timing.seconds, timing.cold = seconds / items, False
        elif load_seconds and not timing.cold:
            hidden = max(seconds - items * timing.seconds, 0)
            seconds, load_seconds = seconds - hidden, load_seconds + hidden
        timing.add(seconds, items)
        self._of_node_type[queue.requirements.node_type] = max(timing.seconds, 1e-6)
        if model and load_seconds:
            self._loads.setdefault(model, RunningMean()).add(load_seconds)
            self._any_load.add(load_seconds)
        elif expected_load:  # A node can name a model, and never ask the slot to load it.
            self._loads.setdefault(model, RunningMean())
