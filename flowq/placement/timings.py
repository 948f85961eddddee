"""How long items and loads take: measured where possible, and otherwise guessed from what is most like them."""

from flowq.placement.lanes import Lane, Pace

_FIRST_ITEM_SECONDS = 1.0
_FIRST_LOAD_SECONDS = 10.0
"""Before anything is measured. Only their ratio matters: it divides the slots when a farm begins its first job."""


class Timings:
    def __init__(self) -> None:
        self._loads: dict[str, Pace] = {}
        self._any_load = Pace(_FIRST_LOAD_SECONDS)
        self._of_node_type: dict[str, float] = {}

    def load(self, model: str) -> float:
        return self._loads.get(model, self._any_load).seconds if model else 0.0

    @property
    def usual_load(self) -> float:
        return self._any_load.seconds

    def item(self, lane: Lane) -> float:
        if lane.pace.samples:
            return max(lane.pace.seconds, 1e-6)
        return self._of_node_type.get(lane.need.node_type, _FIRST_ITEM_SECONDS)

    def measure(self, lane: Lane, seconds: float, items: int, load_seconds: float, expected_load: bool) -> None:
        """ComfyUI reads its checkpoint within the first item, and CUDA warms up there. That counts as loading."""
        pace, model = lane.pace, lane.model
        if not pace.samples:
            pace.cold = bool(model and load_seconds)
        elif pace.cold and not load_seconds:
            hidden = max(pace.seconds - seconds / items, 0)
            self._loads[model].seconds += hidden
            self._any_load.seconds += hidden / len(self._loads)
            pace.seconds, pace.cold = seconds / items, False
        elif load_seconds and not pace.cold:
            hidden = max(seconds - items * pace.seconds, 0)
            seconds, load_seconds = seconds - hidden, load_seconds + hidden
        pace.add(seconds, items)
        self._of_node_type[lane.need.node_type] = max(pace.seconds, 1e-6)
        if model and load_seconds:
            self._loads.setdefault(model, Pace()).add(load_seconds)
            self._any_load.add(load_seconds)
        elif expected_load:  # A node can name a model, and never ask the slot to load it.
            self._loads.setdefault(model, Pace())
