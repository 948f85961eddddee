"""Grows a random valid workflow node by node, and with it what the reference evaluator expects of each output."""

import inspect
import random
from dataclasses import dataclass

import flowq
import random_nodes
from flowq.graph.builder import Source
from reference import (
    CUT_SHORT,
    DROPPED,
    FAILED,
    RAISED,
    Flow,
    Input,
    Reference,
    common_parent,
    descend,
    indexed,
    rebuild,
)

_MOST_ITEMS = 40
_SPREAD = {"item": "g", "sibling": "g", "index": "g", "other": "other", "piece": "chunk", "last": "single"}
_ONCE = {"item": "item", "piece": "chunk", "some": "single"}
_MAP = {"output": "single", "some": "single"}


@dataclass
class Tap:
    """An output that later nodes may read."""

    source: Source
    flow: Flow
    awaited: Flow
    """What an order edge from it waits for."""

    @property
    def size(self):
        return sum(1 for _ in descend(self.flow.tree, self.flow.depth))


def _within(outer, inner):
    return inner[: len(outer)] == outer


def _line_up(flows):
    """Whether one buffered node may read all of these."""
    scope = max((flow.scope for flow in flows), key=len)
    chunked = [flow.scope for flow in flows if flow.repeats]
    return all(_within(flow.scope, scope) for flow in flows) and chunked in ([], [scope])


class RandomGraph:
    def __init__(self, seeds, on_error):
        """Each seed adds a node or two, so that dropping seeds shrinks the graph."""
        self.workflow, self.reference, self.on_error = flowq.Workflow(), Reference(), on_error
        self.taps, self.expected, self.results = [], {}, {}
        for number, seed in enumerate(seeds):
            self.grow(seed, f"n{number}", self.growth() if self.taps else [self.source, self.spread])
            if self.dice.random() < 0.3:
                tap = self.dice.choice(self.taps)
                self.workflow.output(f"result{number}", tap.source)
                self.results[f"result{number}"] = tap.flow.values()

    def growth(self):
        """Tests name seeds of the simulator that depend on this list. A new kind of node goes in a subclass."""
        growth = [self.source] * 2 + [self.spread] * 4 + [self.map] * 6 + [self.zip] * 3 + [self.cross] * 3
        growth += [self.once, self.branch, self.controlled, self.aggregate, self.aggregate, self.collect_chunks]
        return [*growth, self.take, self.sieve, self.sieve, self.batches, self.merge]

    def grow(self, seed, node_id, growth):
        self.dice, self.id = random.Random(seed), node_id
        self.policy = self.dice.choice([None, None, None, "skip", "continue"])
        self.skip = (self.policy or self.on_error) == "skip"
        self.chance = {"salt": self.dice.randrange(1000), "risk": self.dice.choice([0, 0, 0, 0.1, 0.3])}
        return self.dice.choice(growth)()

    def pick(self, fits=lambda flow: True):
        """Mostly outputs that still carry several values, or the graph would soon run dry."""
        taps = [tap for tap in self.taps if tap.size <= _MOST_ITEMS and fits(tap.flow)]
        weights = [(1 + min(len(tap.flow.values()), 4)) ** 2 * (1 + tap.flow.depth) for tap in taps]
        return self.dice.choices(taps, weights)[0] if taps else None

    def add(self, node_type, **inputs):
        return self.workflow.add(node_type, id=self.id, **inputs).configure(on_error=self.policy)

    def offer(self, feature, node, flows, chunks=()):
        done = flows.pop("done", None)
        self.reference.seen[feature] += any(flow.values() for flow in flows.values())
        self.reference.seen["three levels deep"] += any(flow.depth > 2 and flow.values() for flow in flows.values())
        for handle, flow in flows.items():
            self.expected[node.id, handle] = flow
            self.taps.append(Tap(node[handle], flow, done if handle in chunks else flow))

    def source(self):
        items = [self.dice.randrange(1000) for _ in range(self.dice.choice([0, 1, 2, 3, 3, 3, 4, 7]))]
        kinds = {"output": "items", "index": "items"}
        flows = self.reference.buffered(self.id, {}, lambda _: ({"output": item} for item in items), kinds, self.skip)
        self.offer("ForEach", self.add("nodetool.control.ForEach", input_list=items), flows)

    def worker(self, feature, function, kinds, control=None):
        inputs, wired, flows = {}, {}, [control.flow] if control else []
        for name, odds in (("a", 0.85), ("b", 0.4), ("maybe", 0.35), ("many", 0.3)):
            for _ in range((self.dice.randint(2, 3) if name == "many" else 1) * (self.dice.random() < odds)):
                tap = self.pick(
                    lambda flow, name=name: _line_up([*flows, flow]) and not (name == "many" and flow.repeats)
                )
                if tap and name == "many" and any(isinstance(value, list) for _, value in tap.flow.values()):
                    continue
                if tap:
                    flows.append(tap.flow)
                    inputs.setdefault(name, Input([], name == "maybe", name == "many")).flows.append(tap.flow)
                    wired.setdefault(name, []).append(tap.source)
        node = self.add(function, **self.chance, **wired)
        if self.dice.random() < 0.2 and (before := self.pick()) and _line_up([*flows, before.awaited]):
            self.workflow.order(before.source, node)
            inputs["order"] = Input([before.awaited], optional=True)
            self.reference.seen["order edge"] += 1
        if control:
            self.workflow.control(control.source, node)
            inputs["control"] = Input([control.flow])

        def frames_of(arguments, chance=self.chance):
            given = {name: value for name, value in arguments.items() if name not in ("order", "control")}
            made = function(**chance, **given | arguments.get("control", {}))
            return made if inspect.isgenerator(made) else [made]

        self.offer(feature, node, self.reference.buffered(self.id, inputs, frames_of, kinds, self.skip), ["piece"])

    def map(self):
        self.worker("function", random_nodes.mapped, _MAP)

    def spread(self):
        self.worker("generator", random_nodes.spread, _SPREAD)

    def once(self):
        self.worker("function with an iteration", random_nodes.once, _ONCE)

    def helper(self, suffix, function, tap, **settings):
        """A one-input node that prepares something for the node being added."""
        node = self.workflow.add(function, id=self.id + suffix, a=tap.source, **settings)
        flows = self.reference.buffered(
            node.id,
            {"a": Input([tap.flow])},
            lambda given: [{"output": function(**settings, **given)}],
            {"output": "single"},
            self.on_error == "skip",
        )
        return node, flows["output"]

    def branch(self):
        if not (test := self.pick()):
            return
        value = self.pick(lambda flow: _line_up([test.flow, flow]))
        number, flow = self.helper("s", random_nodes.small, test)
        switch = self.add("nodetool.control.Switch", value=number, cases=[1, 2], input=value.source if value else 0)
        inputs = {"value": Input([flow])} | ({"input": Input([value.flow])} if value else {})

        def frames_of(given):
            return [{"matched" if given["value"] < 3 else "default": given.get("input", 0)}]

        kinds = {"matched": "single", "default": "single"}
        self.offer("Switch", switch, self.reference.buffered(self.id, inputs, frames_of, kinds, self.skip))

    def controlled(self):
        if not (tap := self.pick()):
            return

        def judge(event):
            if event == "nonsense":
                return FAILED, True
            if event.get("event_type") == "stop":
                self.reference.seen["stop event"] += 1
                return DROPPED, False
            return event.get("properties", event), True

        node, events = self.helper("e", random_nodes.event, tap, **self.chance)
        runs = self.reference.filter(f"{self.id}:control", events, {}, lambda _: judge, self.on_error == "skip")
        function, kinds = self.dice.choice([(random_nodes.mapped, _MAP), (random_nodes.spread, _SPREAD)])
        self.worker("control edge", function, kinds, Tap(node, runs, runs))

    def setting(self, name, parent):
        """Sometimes wires a stream node's setting to something that holds still for each parent."""
        tap = self.pick(lambda flow: not flow.repeats and _within(flow.scope, parent))
        if not tap or self.dice.random() < 0.6:
            return {}, {}
        self.reference.seen["wired setting"] += 1
        node, flow = self.helper("s", random_nodes.small, tap)
        return {name: node}, {name: Input([flow])}

    def aggregate(self):
        folds = {
            "Collect": lambda values, _: values,
            "Count": lambda values, _: len(values),
            "Last": lambda values, _: values[-1] if values else DROPPED,
        }
        if tap := self.pick():
            name = self.dice.choice(["Collect", *folds])
            node = self.add(f"nodetool.control.{name}", input_item=tap.source)
            self.offer(name, node, {"output": self.reference.aggregate(tap.flow, {}, folds[name])})

    def collect_chunks(self):
        if tap := self.pick(lambda flow: flow.repeats) or self.pick():
            flow = self.reference.aggregate(tap.flow, {}, lambda values, _: values, chunks=True)
            node = self.add("flowq.control.CollectChunks", input_item=tap.source)
            self.offer("CollectChunks" if tap.flow.repeats else "CollectChunks of a value", node, {"output": flow})

    def merge(self):
        def readable(flows):
            scope = max((flow.scope for flow in flows), key=len)
            return all(
                _within(flow.scope, scope) and len(flow.scope) >= flow.repeats * (len(scope) - 1) for flow in flows
            )

        if (a := self.pick()) and (b := self.pick(lambda flow: readable([a.flow, flow]))):
            streams = {"a": Input([a.flow]), "b": Input([b.flow], optional=True)}
            node = self.add(random_nodes.merge, a=a.source, b=b.source)
            self.offer("two streams", node, {"output": self.reference.merge(streams, random_nodes.digest)})

    def take(self):
        cut_short = self.pick(lambda flow: any(item is CUT_SHORT for _, item in descend(flow.tree, flow.depth)))
        if not (tap := cut_short or self.pick()):
            return
        wired, settings = self.setting("n", tap.flow.scope[:-1])
        n = self.dice.randrange(4)

        def decide(given):
            left = iter(range(given.get("n", n) - 1, -1, -1))
            return (lambda value: (value, next(left) > 0)) if given.get("n", n) else None

        node = self.add("nodetool.control.Take", input_item=tap.source, **{"n": n} | wired)
        self.offer("Take", node, {"output": self.reference.filter(self.id, tap.flow, settings, decide, self.skip)})
        if not tap.flow.repeats:
            self.rejoin(tap, self.taps[-1])

    def rejoin(self, before, after):
        """Take can close a scope as whole that closed as failed. Here both closes meet, the failed one delayed."""
        slow, flow = self.helper("w", random_nodes.small, before)
        in_order = self.workflow.add("nodetool.control.FilterCode", id=f"{self.id}f", input_item=slow)
        node = self.workflow.add(random_nodes.mapped, id=f"{self.id}j", salt=0, risk=0, a=in_order, maybe=after.source)
        inputs = {"a": Input([flow]), "maybe": Input([after.flow], optional=True)}
        flows = self.reference.buffered(
            node.id, inputs, lambda given: [random_nodes.mapped(0, 0, **given)], _MAP, False
        )
        self.offer("Take joined to its input", node, flows)

    def sieve(self):
        if not (tap := self.pick()):
            return
        wired, settings = self.setting("setting", tap.flow.scope[:-1])

        def decide(given):
            so_far = [given.get("setting")]

            def judge(value):
                so_far.append(value)
                verdict = random_nodes.sieve_verdict(**self.chance, so_far=so_far)
                outcomes = {"forward": random_nodes.digest(so_far) % 1000, "fail": FAILED, "raise": RAISED}
                return outcomes.get(verdict, DROPPED), verdict != "return"

            return judge

        node = self.add(random_nodes.sieve, input_item=tap.source, **self.chance, **wired)
        flow = self.reference.filter(self.id, tap.flow, settings, decide, self.skip)
        self.offer("filter of chunks" if flow.repeats else "filter", node, {"output": flow})

    def batches(self):
        if tap := self.pick():
            wired, settings = self.setting("size", tap.flow.scope[:-1])
            size = self.dice.randint(1, 3)
            node = self.add("nodetool.control.Chunk", input_item=tap.source, **{"size": size} | wired)
            flow = self.reference.batches(self.id, tap.flow, settings, size)
            self.offer("Chunk", node, {"output": flow, "index": _index_of(flow)})

    def sides(self, fits):
        taps = []
        for _ in range(self.dice.choice([2, 2, 3])):
            if tap := self.pick(lambda flow: not flow.repeats and fits([*(tap.flow for tap in taps), flow])):
                taps.append(tap)
        return dict(zip(["left", "right", "side_3"], taps, strict=False))

    def joined(self, name, sides, flows, **settings):
        node = self.add(f"nodetool.control.{name}", **{handle: tap.source for handle, tap in sides.items()}, **settings)
        self.reference.seen[f"{name} under a parent"] += len(flows[0].scope) > 1 and bool(flows[0].values())
        self.offer(f"{name} of {len(sides)}", node, dict(zip(sides, flows, strict=True)))

    def zip(self):
        sides = self.sides(lambda flows: all(flow.depth == len(common_parent(flows)) + 1 for flow in flows))
        if len(sides) > 1:
            flows = self.reference.zip(self.id, [tap.flow for tap in sides.values()], self.skip)
            self.joined("Zip", sides, flows, max_unmatched_pairs=self.dice.choice([1, 2, 1024]))

    def cross(self):
        def small_enough(flows):
            pairs = Reference().cross("", flows)[0]
            return sum(1 for _ in descend(pairs.tree, pairs.depth)) <= 2 * _MOST_ITEMS

        if len(sides := self.sides(small_enough)) > 1:
            self.joined("Cross", sides, self.reference.cross(self.id, [tap.flow for tap in sides.values()]))


def _index_of(flow):
    return Flow(flow.scope, False, rebuild(flow.tree, flow.depth - 1, lambda _, parent: indexed(parent)))
