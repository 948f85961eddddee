"""A simulated job: its stages, the real workflow that they make, and what became of its keys."""

import random
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import cache

import flowq
import flowq.nodes
from flowq.coordinator.core.events import StoredJob
from flowq.graph.analysis import analyze
from flowq.graph.builder import graph_of
from flowq.protocol import jobs
from flowq.sdk.registry import definitions
from flowq.store.rows import Pinned

_NODE_TYPES = ("staged.First", "staged.Second", "staged.Third", "staged.Fourth")
"""By a stage's position, over and over. Placement guesses a new job's times from its nodes' types."""


def value_for(value, key):
    return value(key) if callable(value) else value


def shuffled(counts, seed):
    """A model for each key, from how many keys each model has."""
    models = [model for model, times in counts.items() for _ in range(times)]
    random.Random(seed).shuffle(models)
    return models.__getitem__


@dataclass
class Stage:
    """A node that every key passes. `model`, `seconds`, `kind`, `gain` and `lora` may be functions of the key."""

    model: object = ""
    seconds: object = 0.2
    tags: tuple = ()
    vram_gb: float = 0
    batch: int = 1
    kind: object = None
    """Only keys of one kind can share a batch."""
    gain: object = 0.0
    """The part of its time that each item of a batch but the first is spared."""
    engine: bool = False
    """It is a built-in generator, and needs a slot tagged gpu."""
    lora: object = ""
    lora_seconds: float = 1.0
    warm_up: float = 0.0
    """What a slot's first batch of each size takes longer."""
    memory: object = None
    """The share of a 24 GB card that a batch needs, as a function of its size."""


@cache
def _descriptor(node_type, tags=(), vram_gb=0, size=1, engine=False):
    """These options are no part of a signature, so a slot that announces a type can run it with any of them."""
    batch = flowq.batch(size, over=["value"]) if size > 1 else None

    @flowq.node(node_type, model="model", tags=tags, min_vram_gb=vram_gb, batch=batch)
    def stage(value, model="", kind=None, lora=""):
        raise AssertionError("A model slot calls no node.")

    return definitions.pop(node_type).descriptor.model_copy(update={"engine": engine})


def catalog():
    """What every slot announces."""
    return list(map(_descriptor, _NODE_TYPES))


def _pinned(keys, stages):
    workflow, descriptors = flowq.Workflow(), {}
    key = value = workflow.add("nodetool.list.GenerateSequence", stop=keys)

    def wired(setting):
        if not callable(setting):
            return setting
        return workflow.add("nodetool.list.GetElement", values=list(map(setting, range(keys))), index=key)

    for position, stage in enumerate(stages):
        node_type = _NODE_TYPES[position % len(_NODE_TYPES)]
        descriptor = _descriptor(node_type, tuple(stage.tags), stage.vram_gb, stage.batch, stage.engine)
        assert descriptors.setdefault(node_type, descriptor) is descriptor, "Stages of one type must be alike."
        settings = {name: wired(getattr(stage, name)) for name in ("model", "kind", "lora")}
        value = workflow.add(node_type, id=str(position), value=value, **settings)
    graph = graph_of(workflow)
    built_in = {node.type: definitions[node.type].descriptor for node in graph.nodes if node.type not in descriptors}
    return Pinned(graph, descriptors | built_in, {})


@dataclass(eq=False)
class Job:
    """Its id is its serial number, and a stage's node is named by its position."""

    serial: int
    keys: int
    stages: tuple
    options: jobs.JobOptions
    arrived: float
    request: str | None = None
    status: str = "queued"
    begun: list = field(default_factory=list)
    """When a slot began each of its tasks."""
    finished: dict = field(default_factory=dict)
    """When each key's success in the last stage was committed."""
    failed: list = field(default_factory=list)
    errors: list = field(default_factory=list)
    waiting_for: list = field(default_factory=list)

    @property
    def id(self):
        return str(self.serial)

    @property
    def settled(self):
        return len(self.finished) + len(self.failed)

    @property
    def first(self):
        return min(self.finished.values()) - self.arrived

    @property
    def seconds(self):
        return max(self.finished.values()) - self.arrived

    def stored(self):
        """As SQL has it before its first run."""
        pinned = _pinned(self.keys, self.stages)
        row = jobs.Job(
            id=self.id,
            name="",
            workflow_id="",
            status="queued",
            request=self.request,
            run=1,
            error=None,
            options=self.options,
            progress=jobs.Progress(),
            failures=0,
            assets=0,
            last_seq=0,
            created_at=datetime.fromtimestamp(self.arrived, UTC),
            started_at=None,
            ended_at=None,
        )
        return StoredJob(self.serial, row, [], (pinned, analyze(pinned.graph, pinned.descriptors)))
