"""A checked workflow: its nodes in order, with the scope of everything that flows between them."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple, TypeAlias

from flowq.graph.model import Node
from flowq.protocol.calls import small_values
from flowq.protocol.descriptors import Descriptor, Schema
from flowq.protocol.values import Key, Trail, Values

DONE = "__done__"
"""An output that every node has, for order edges: it settles when the invocation ends."""

PASSES = "loop"
"""The name of a Loop's iteration group."""
PASS_OUTPUTS = ("value", "index")
"""Those of a Loop that are in that group."""


class Root(NamedTuple):
    """One source of tokens: a node's iteration group, chunk stream or join."""

    node: str
    name: str

    def __str__(self) -> str:
        return f"{self.node}:{self.name}"


Scope: TypeAlias = tuple[Root, ...]


class Shape(NamedTuple):
    """How the values on an edge are numbered. Chunks are one more level, below the key."""

    scope: Scope = ()
    chunks: Root | None = None

    @property
    def repeats_per_key(self) -> bool:
        return self.chunks is not None

    @property
    def levels(self) -> Scope:
        return (*self.scope, self.chunks) if self.chunks else self.scope

    def split(self, trail: Trail) -> tuple[Key, int | None]:
        depth = len(self.scope)
        return (trail, None) if len(trail) <= depth else (trail[:depth], trail[depth])

    def __str__(self) -> str:
        return f"[{', '.join(map(str, self.scope))}]" + (" in chunks" if self.chunks else "")


@dataclass(eq=False, slots=True)
class Port:
    """One output of one node."""

    node: str
    handle: str
    type: Schema
    shape: Shape | None = None
    """None only in a workflow that is being refused."""
    result: str | None = None
    """The name under which its values are the job's results."""
    displayed: bool = False
    """Its values are sent as `output_update` events."""


Role: TypeAlias = Literal["value", "list", "element", "elements", "stream", "control", "order"]
"""How an edge's value reaches the node. "list" is a list input's only edge, and wraps a lone value; among several
edges, each gives one "element" or, being a list of the right type itself, its "elements"."""


@dataclass(eq=False, slots=True)
class Link:
    """One edge, seen from its target."""

    id: str
    source: Port
    handle: str
    role: Role
    optional: bool = False

    @property
    def shape(self) -> Shape:
        return self.source.shape or Shape()


@dataclass(eq=False, slots=True)
class Step:
    """One node of a plan, with its type's descriptor, its incoming edges and its outputs."""

    node: Node
    descriptor: Descriptor
    settings: Values = field(default_factory=dict)
    """The saved values of its inputs."""
    links: list[Link] = field(default_factory=list)
    """Its edges from earlier steps. Following these always ends."""
    feedback: list[Link] = field(default_factory=list)
    """Only a Loop has these: its back edges, from later steps. `next` is the first."""
    ports: dict[str, Port] = field(default_factory=dict)
    shape: Shape = field(default_factory=Shape)
    """It is invoked once for each key of this shape. For a stream node that is the parent of the items it reads."""
    top: Scope = ()
    """Of a stream node in a subgraph: the scope at which that is entered. It reads no further out."""
    stage: int = 0
    """The length of the longest path that leads here."""
    end_stage: int = 0
    """Of a Loop: the last stage of its body."""

    @property
    def id(self) -> str:
        return self.node.id

    @property
    def all_links(self) -> list[Link]:
        """All that it depends on. Following these may lead round a loop."""
        return self.links + self.feedback if self.feedback else self.links

    def parent_of(self, scope: Scope) -> Scope:
        """That under which it reads a stream of this scope. At the top, a value is a stream of one."""
        return scope[:-1] if len(scope) > len(self.top) else scope

    def stage_of(self, port: Port) -> int:
        return self.end_stage if self.feedback and port.handle not in PASS_OUTPUTS else self.stage

    def small_settings(self) -> Values:
        """Those that no edge replaces, as far as events and the call graph show them."""
        wired = {link.handle for link in self.all_links}
        return small_values(pair for pair in self.settings.items() if pair[0] not in wired)


@dataclass(frozen=True, slots=True)
class Plan:
    """What the kernel evaluates. It is never stored: a job's pinned graph and descriptors give it again."""

    steps: dict[str, Step]
    """Each after all that feed it, but for a Loop's back edges. What reads a Loop's `done` comes after its body."""
    warnings: list[str]

    @property
    def results(self) -> list[str]:
        return [port.result for step in self.steps.values() for port in step.ports.values() if port.result is not None]
