"""Random workflows with Loops. A body grows as the rest of a graph does, and later nodes may read its passes."""

from copy import copy

import random_nodes
from random_graphs import RandomGraph, Tap
from reference import Input

_DEEPEST = 2
"""Loops in one another's bodies."""


class _Body:
    """Stands in for the reference while a body grows, and keeps its calls so that they can be made again."""

    def __init__(self, reference):
        self._reference, self._calls, self.seen = reference, [], reference.seen

    def __getattr__(self, name):
        def call(*arguments):
            method = getattr(self._reference, name)
            made = method(*arguments)
            self._calls.append((method, arguments, dict(made) if isinstance(made, dict) else made))
            return made

        return call

    def work_out_again(self):
        """In place, since each call's flows are the arguments of later ones."""
        for method, arguments, made in self._calls:
            fresh = method(*arguments)
            for name, flow in made.items() if isinstance(made, dict) else [(None, made)]:
                flow.tree = (fresh[name] if name else fresh).tree


class LoopingGraph(RandomGraph):
    def __init__(self, seeds, on_error):
        self._open, self._whole = [], None
        """The scopes of the bodies that are growing, and the reference that their recorders stand in for."""
        super().__init__(seeds, on_error)

    def growth(self):
        return [*super().growth(), *[self.loop] * 8]

    def pick(self, fits=lambda flow: True):
        """In a body, mostly its own outputs. No list gets in, since a later pass could bring it to a list input."""
        if not self._open:
            return super().pick(fits)
        scope = self._open[-1] if self.dice.random() < 0.7 else ()
        return super().pick(lambda flow: flow.scope[: len(scope)] == scope and not _has_lists(flow) and fits(flow))

    def offer(self, feature, node, flows, chunks=()):
        for flow in flows.values():
            under_pass = len(flow.scope) > 1 and flow.scope[-2].endswith(":loop")
            self.reference.seen["iteration under a pass"] += under_pass and bool(flow.values())
        self.reference.seen["filter in a body"] += bool(self._open) and feature == "Take"
        super().offer(feature, node, flows, chunks)

    def aggregate(self):
        taps = self.taps
        passes = [tap for tap in taps if tap.flow.scope and tap.flow.scope[-1].endswith(":loop")]
        if passes and self.dice.random() < 0.5:
            self.taps = list(passes)
            super().aggregate()
            self.reference.seen["aggregate of passes"] += len(self.taps) > len(passes)
            self.taps = taps + self.taps[len(passes) :]
        else:
            super().aggregate()

    def loop(self):
        dice, node_id, skip, limit = self.dice, self.id, self.skip, self.dice.choice([1, 2, 3, 3, 4])
        self._whole = self._whole or self.reference
        start = self.pick(lambda flow: not flow.repeats and not _has_lists(flow)) if dice.random() < 0.9 else None
        node = self.add("nodetool.control.Loop", max_iterations=limit, **({"initial": start.source} if start else {}))
        own, back, recorder = [], [], _Body(self._whole)

        def body(value, index):
            if own:
                own[0].tree, own[1].tree = value.tree, index.tree
                recorder.work_out_again()
            else:
                own.extend([copy(value), copy(index)])
                back.extend(self._grow_body(node, *own, recorder, dice))
            return back

        done = self.reference.loop(node_id, {"initial": Input([start.flow])} if start else {}, limit, body, skip)
        if done.values():
            self.reference.seen["Loop in a Loop"] += bool(self._open) and done.scope == self._open[-1]
            self.reference.seen["Loop under a parent"] += bool(done.scope)
            self.reference.seen["Loop with no condition"] += len(back) == 1
        self.reference.seen["Loop"] += 1
        self.expected[node_id, "done"] = done
        self.taps.append(Tap(node["done"], done, done))

    def _grow_body(self, loop, value, index, recorder, dice):
        outer, self.reference = self.reference, recorder
        self._open.append(value.scope)
        self.offer("pass", loop, {"value": value, "index": index})
        first = Tap(loop["value"], value, value)
        self.grow(dice.getrandbits(32), f"{loop.id}_0", [lambda: self._read(random_nodes.mapped, first)])
        growth = [self.map] * 5 + [self.spread, self.once, self.branch, self.controlled, self.take]
        growth += [self.loop] * 3 * (len(self._open) < _DEEPEST)
        for number in range(dice.randint(0, 4)):
            self.grow(dice.getrandbits(32), f"{loop.id}_{number + 1}", growth)
        ends = [tap for tap in self.taps if tap.flow.scope == value.scope and not tap.flow.repeats]
        ends = [tap for tap in ends if tap.source.id != loop.id]

        def end():
            """Mostly one that has values, or few loops would come to a second pass."""
            return dice.choices(ends, [1 + 4 * len(tap.flow.values()) for tap in ends])[0]

        back = {"next": end()}
        if dice.random() < 0.75:
            self.grow(dice.getrandbits(32), f"{loop.id}_c", [lambda: self._read(random_nodes.again, end())])
            back["condition"] = self.taps[-1]
        loop.set(**{handle: tap.source for handle, tap in back.items()})
        self._open.pop()
        self.reference = outer
        return [tap.flow for tap in back.values()]

    def _read(self, function, tap):
        """A node that surely runs in each pass, and may also need a value from outside."""
        scope, chance, given = tap.flow.scope, self.chance, {"a": tap}
        outside = super().pick(lambda flow: not flow.repeats and flow.scope == scope[:-1][: len(flow.scope)])
        given |= {"b": outside} if outside and self.dice.random() < 0.4 else {}
        node = self.add(function, **chance, **{name: each.source for name, each in given.items()})
        inputs = {name: Input([each.flow]) for name, each in given.items()}
        flows = self.reference.buffered(
            self.id, inputs, lambda arguments: [function(**chance, **arguments)], {"output": "single"}, self.skip
        )
        self.offer("function", node, flows)


def _has_lists(flow):
    return any(isinstance(value, list) for _, value in flow.values())
