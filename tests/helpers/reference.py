"""What a workflow means, worked out the slow way: one node at a time, each output a whole tree in memory.

It imports nothing from flowq, so that the kernel can be checked against it. A tree is a value, DROPPED, FAILED or
a Parent of trees. It has a level for each root of its scope, and one more if it repeats.
"""

import itertools
from collections import Counter
from dataclasses import dataclass, field
from enum import Enum

DROPPED, FAILED, RAISED, CUT_SHORT = Enum("Gap", "DROPPED FAILED RAISED CUT_SHORT")


@dataclass
class Parent:
    children: list
    broken: bool = False
    """Its scope closed as failed: the children stand, but there should have been more."""


@dataclass
class Flow:
    scope: tuple
    repeats: bool
    tree: object

    @property
    def depth(self):
        return len(self.scope) + self.repeats

    def at(self, trail):
        """The tree under a trail. A gap covers its descendants, and a value is sticky for them."""
        tree = self.tree
        for token in trail:
            if isinstance(tree, Parent):
                tree = tree.children[token]
        return tree

    def values(self):
        return [(trail, tree) for trail, tree in descend(self.tree, self.depth) if is_value(tree)]


@dataclass
class Input:
    flows: list
    optional: bool = False
    listed: bool = False


def is_value(tree):
    return not isinstance(tree, Enum | Parent)


def descend(tree, levels, trail=()):
    """(trail, tree) in order, `levels` down. A gap on the way, or the end of a broken parent, has a shorter trail."""
    if not levels or not isinstance(tree, Parent):
        yield trail, tree
        return
    for token, child in enumerate(tree.children):
        yield from descend(child, levels - 1, (*trail, token))
    if tree.broken:
        yield trail, CUT_SHORT


def rebuild(tree, levels, change, trail=()):
    """The same tree, with `change(trail, subtree)` in place of whatever is not a gap `levels` down."""
    if tree is DROPPED or tree is FAILED:
        return tree
    if not levels:
        return change(trail, tree)
    children = [rebuild(child, levels - 1, change, (*trail, token)) for token, child in enumerate(tree.children)]
    return Parent(children, tree.broken)


def match(inputs, depth, fire, trail=()):
    """The tree of `fire(trail, arguments)` for each trail of that depth whose inputs allow it."""
    trees = {name: [flow.at(trail) for flow in given.flows] for name, given in inputs.items()}
    if any(tree is FAILED for each in trees.values() for tree in each):
        return FAILED
    present = {name: [tree for tree in each if tree is not DROPPED] for name, each in trees.items()}
    if any(not present[name] and not given.optional for name, given in inputs.items()):
        return DROPPED
    if len(trail) == depth:
        return fire(trail, {name: each if inputs[name].listed else each[0] for name, each in present.items() if each})
    parents = [tree for each in present.values() for tree in each if isinstance(tree, Parent)]
    if not parents:
        return DROPPED
    (count,) = {len(parent.children) for parent in parents}
    children = [match(inputs, depth, fire, (*trail, token)) for token in range(count)]
    return Parent(children, any(parent.broken for parent in parents))


def run_on(chunks):
    """One Parent from those that a key's chunks made, numbered on from chunk to chunk."""
    parents = [child for child in chunks.children if isinstance(child, Parent)]
    broken = chunks.broken or FAILED in chunks.children or any(parent.broken for parent in parents)
    return Parent([child for parent in parents for child in parent.children], broken)


def indexed(parent):
    return Parent(list(range(len(parent.children))), parent.broken)


@dataclass
class Reference:
    """One method for each kind of node. `skip` says that the node's own failures count as drops."""

    failures: list = field(default_factory=list)
    seen: Counter = field(default_factory=Counter)
    """The situations that came up, to tell whether the random graphs reach them."""

    def fail(self, node, trail, skip):
        self.failures.append((node, trail))
        self.seen["failure under skip" if skip else "failure under continue"] += 1
        return DROPPED if skip else FAILED

    def buffered(self, node, inputs, frames_of, kinds, skip):
        """`frames_of(arguments)` yields frames. `kinds` has "single", "chunk" or a group's name for each handle.

        The extra output "done" settles when the invocation ends.
        """
        flows = [flow for given in inputs.values() for flow in given.flows]
        scope = max((flow.scope for flow in flows), key=len, default=())
        driven = any(flow.repeats for flow in flows)

        def fire(trail, arguments):
            frames, gap = [], None
            self.seen["optional input dropped"] += "maybe" in inputs.keys() - arguments.keys()
            self.seen["order edge dropped"] += "order" in inputs.keys() - arguments.keys()
            self.seen["list with an edge dropped"] += any(
                inputs[name].listed and len(value) < len(inputs[name].flows) for name, value in arguments.items()
            )
            self.seen["sticky input"] += any(0 < flow.depth < len(trail) for flow in flows)
            try:
                for frame in frames_of(arguments):
                    frames.append(frame)
            except ValueError:
                gap = self.fail(node, trail, skip)
                self.seen["generator failed after frames"] += bool(frames)
            return {handle: output(handle, frames, gap) for handle in kinds} | {"done": gap}

        def output(handle, frames, gap):
            kind = kinds[handle]
            if kind == "single":
                return gap or next((frame[handle] for frame in frames if handle in frame), DROPPED)
            siblings = [handle] if kind == "chunk" else [other for other in kinds if kinds[other] == kind]
            held = [frame.get(handle, DROPPED) for frame in frames if any(other in frame for other in siblings)]
            return gap if gap and not frames else Parent(held, gap is FAILED)

        fired, outputs = match(inputs, len(scope) + driven, fire), {}
        for handle, kind in kinds.items():
            tree = rebuild(fired, len(scope) + driven, lambda _, made, handle=handle: made[handle])
            if driven and kind != "single":
                tree = rebuild(tree, len(scope), lambda _, chunks: run_on(chunks))
            if handle == "index":
                tree = rebuild(tree, len(scope), lambda _, parent: indexed(parent))
            if kind in ("single", "chunk"):
                outputs[handle] = Flow(scope, driven or kind == "chunk", tree)
            else:
                outputs[handle] = Flow((*scope, f"{node}:{kind}"), False, tree)
                self.seen["chunk-driven iteration"] += driven and bool(outputs[handle].values())
        outputs["done"] = Flow(scope, driven, rebuild(fired, len(scope) + driven, lambda _, made: made["done"]))
        return outputs

    def loop(self, node, inputs, limit, body, skip):
        """`body(value, index)` gives the flows of `next` and, if it is wired, `condition`.

        The whole body is worked out for all the passes known so far, again and again, until no loop needs another.
        """
        scope = max((flow.scope for given in inputs.values() for flow in given.flows), key=len, default=())
        passes, endings, earlier, refused = {}, {}, len(self.failures), []

        def so_far(key, given):
            return Parent(list(passes.setdefault(key, [given.get("initial")])), endings.get(key) is FAILED)

        def judge(key, result, again=True):
            if result is FAILED or again is FAILED:
                self.seen["loop failed by its body"] += 1
                endings[key] = FAILED
            elif result is DROPPED or again is DROPPED:
                self.seen["loop dropped by its body"] += 1
                endings[key] = DROPPED
            elif again not in (True, False):
                refused.append(key)
                endings[key] = DROPPED if skip else FAILED
            elif again and len(passes[key]) < limit:
                self.seen["third pass"] += len(passes[key]) == 2
                passes[key].append(result)
            else:
                self.seen["loop ended by its limit" if again else "loop ended by its condition"] += 1
                endings[key] = result

        while True:
            del self.failures[earlier:]
            tree = match(inputs, len(scope), so_far)
            value = Flow((*scope, f"{node}:loop"), False, tree)
            index = Flow(value.scope, False, rebuild(tree, len(scope), lambda _, parent: indexed(parent)))
            back = body(value, index)
            if not (under_way := passes.keys() - endings.keys()):
                break
            for key in under_way:
                self.seen["loop ended from outside"] += any(not isinstance(flow.at(key), Parent) for flow in back)
                judge(key, *(flow.at((*key, len(passes[key]) - 1)) for flow in back))
        for key in refused:
            self.seen["condition that is none"] += 1
            self.fail(node, key, skip)
        return Flow(scope, False, rebuild(tree, len(scope), lambda key, _: endings[key]))

    def per_parent(self, flow, settings, level, run):
        """The tree of `run(trail, subtree, settings)` for each parent, `level` down."""
        inputs = {"items": Input([flow])} | settings
        return match(inputs, level, lambda trail, given: run(trail, given.pop("items"), given))

    def aggregate(self, flow, settings, fold, chunks=False):
        """`fold(values, settings)` gives a value or DROPPED."""
        scope = flow.scope if chunks else flow.scope[:-1]

        def run(_trail, tree, given):
            items = [item for _, item in descend(tree, flow.depth - len(scope))]
            spoilt = FAILED in items or CUT_SHORT in items
            self.seen["aggregate of a failed item"] += spoilt
            self.seen["aggregate of an empty parent"] += not items
            return FAILED if spoilt else fold([item for item in items if item is not DROPPED], given)

        return Flow(scope, False, self.per_parent(flow, settings, len(scope), run))

    def merge(self, streams, fold):
        """`fold` gets each parent's (handle, value) pairs, by token and then by handle."""
        scope = max((given.flows[0].scope for given in streams.values()), key=len)[:-1]

        def run(trail, trees):
            items = []
            for handle, tree in trees.items():
                depth = streams[handle].flows[0].depth
                items += [(at, handle, item) for at, item in descend(tree, max(depth - len(trail), 0), trail[:depth])]
            if any(item is FAILED or item is CUT_SHORT for _, _, item in items):
                return FAILED
            items.sort(key=lambda found: found[:2])
            return fold([(handle, item) for _, handle, item in items if item is not DROPPED])

        return Flow(scope, False, match(streams, len(scope), run))

    def filter(self, node, flow, settings, decide, skip):
        """`decide(settings)` gives a function from each value in turn to (verdict, whether the node reads on).

        A verdict is a value, DROPPED, FAILED or RAISED. What the node never reads is dropped, even if it had failed,
        unless the node raised.
        """
        level = len(flow.scope[:-1])

        def run(parent, tree, given):
            judge = decide(given)
            rest = None if judge else DROPPED

            def settle(trail, item):
                nonlocal rest
                if isinstance(item, Parent):
                    children = [settle((*trail, token), child) for token, child in enumerate(item.children)]
                    return Parent(children, item.broken if rest is None else rest is FAILED)
                if item is DROPPED or rest:
                    self.seen["failed item never read"] += item is FAILED
                    return DROPPED if item is DROPPED else rest
                if item is FAILED:
                    return FAILED
                verdict, reads_on = judge(item)
                if verdict is RAISED:
                    self.seen["stream node raised"] += 1
                    rest = self.fail(node, parent, skip)
                    return rest
                rest = None if reads_on else DROPPED
                return self.fail(node, trail, skip) if verdict is FAILED else verdict

            return settle(parent, tree)

        return Flow(flow.scope, flow.repeats, self.per_parent(flow, settings, level, run))

    def batches(self, node, flow, settings, size):
        scope = flow.scope[:-1]

        def run(_trail, tree, given):
            items = [item for _, item in descend(tree, flow.depth - len(scope)) if item is not DROPPED]
            values, step = [item for item in items if is_value(item)], given.get("size", size)
            return Parent([values[at : at + step] for at in range(0, len(values), step)], len(values) < len(items))

        return Flow((*scope, f"{node}:batch"), False, self.per_parent(flow, settings, len(scope), run))

    def join(self, node, sides, pair):
        """`pair(trail, trees)` gives a Parent of tuples."""
        shared = common_parent(sides)
        inputs = {number: Input([side]) for number, side in enumerate(sides)}
        tree = match(inputs, len(shared), lambda trail, given: pair(trail, list(given.values())))
        picks = [lambda _, values, side=side: values[side] for side in range(len(sides))]
        return [Flow((*shared, f"{node}:join"), False, rebuild(tree, len(shared) + 1, pick)) for pick in picks]

    def zip(self, node, sides, skip):
        def pair(trail, parents):
            children = []
            for token in range(max(len(parent.children) for parent in parents)):
                items = [parent.children[token] for parent in parents if token < len(parent.children)]
                short = [parent for parent in parents if token >= len(parent.children)]
                if FAILED in items or any(parent.broken for parent in short):
                    children.append(FAILED)
                elif DROPPED in items:
                    children.append(DROPPED)
                elif short:
                    self.seen["Zip value with no partner"] += 1
                    children.append(self.fail(node, (*trail, token), skip))
                else:
                    children.append(tuple(items))
            return Parent(children, any(parent.broken for parent in parents))

        return self.join(node, sides, pair)

    def cross(self, node, sides):
        def pair(trail, parents):
            lists, broken = [], False
            for side, parent in zip(sides, parents, strict=True):
                found = [item for _, item in descend(parent, side.depth - len(trail)) if item is not DROPPED]
                lists.append([item for item in found if item is not CUT_SHORT])
                broken = broken or CUT_SHORT in found
            return Parent([FAILED if FAILED in items else items for items in itertools.product(*lists)], broken)

        return self.join(node, sides, pair)


def common_parent(sides):
    """The scope within which a join pairs: what its sides share, or the parent of that if they share everything."""
    columns = zip(*(side.scope for side in sides), strict=False)
    shared = tuple(roots[0] for roots in itertools.takewhile(lambda roots: len(set(roots)) == 1, columns))
    return shared[:-1] if all(side.scope == shared for side in sides) else shared
