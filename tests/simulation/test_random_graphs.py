"""The kernel against the reference evaluator, on random graphs. FLOWQ_TEST_GRAPHS=20000 runs more of them."""

import os
from collections import Counter

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from flowq.kernel.messages import CLOSED, DROPPED, FAILED, VALUE
from loop_faults import LOOP_FAULTS, plant
from random_graphs import RandomGraph
from random_loops import LoopingGraph
from reference import Parent, is_value
from simulator import simulate

GRAPHS = int(os.environ.get("FLOWQ_TEST_GRAPHS", "400"))

FEATURES = """ForEach, function, generator, function with an iteration, Switch, three levels deep, sticky input,
optional input dropped, list with an edge dropped, failure under continue, failure under skip,
generator failed after frames, chunk-driven iteration, CollectChunks, Collect, Count, Last, aggregate of a failed item,
aggregate of an empty parent, filter, filter of chunks, Take, failed item never read, stream node raised, wired setting,
Chunk, Zip of 2, Zip of 3, Zip under a parent, Zip value with no partner, Cross of 2, Cross of 3, Cross under a parent,
control edge, stop event, order edge, order edge dropped, two streams"""
OF_LOOPS = """Loop, Loop in a Loop, Loop under a parent, Loop with no condition, third pass,
loop ended by its condition, loop ended by its limit, loop ended from outside, loop dropped by its body,
loop failed by its body, condition that is none, filter in a body, aggregate of passes, iteration under a pass"""


def messages_of(tree, trail=()):
    """The one message that each trail of a tree must get, in trail order."""
    if isinstance(tree, Parent):
        yield CLOSED, trail, (len(tree.children), tree.broken)
        for token, child in enumerate(tree.children):
            yield from messages_of(child, (*trail, token))
    elif is_value(tree):
        yield VALUE, trail, tree
    else:
        yield {"DROPPED": DROPPED, "FAILED": FAILED}[tree.name], trail, None


def check(seeds, on_error, window, shuffle, kind=RandomGraph):
    graph = kind(seeds, on_error)
    # The simulator itself fails on a hang, and on anything that is still held at the end.
    run = simulate(graph.workflow, shuffle=shuffle, window=window, on_error=on_error, trace=True)
    for output, flow in graph.expected.items():
        assert sorted(run.messages[output], key=lambda message: message[1]) == list(messages_of(flow.tree)), output
    assert {name: run.results[name] for name in graph.results} == graph.results
    assert [(node, trail) for node, trail, _ in run.failures] == sorted(graph.reference.failures)
    assert len(set(run.calls)) == len(run.calls)
    return graph.reference.seen


@pytest.mark.timeout(240 + GRAPHS)
@pytest.mark.parametrize(
    ("kind", "graphs", "features"),
    [(RandomGraph, GRAPHS, FEATURES), (LoopingGraph, GRAPHS // 8, OF_LOOPS)],
    ids=["without loops", "with loops"],
)
def test_the_kernel_agrees_with_a_sequential_evaluator_whatever_the_timing(kind, graphs, features):
    reached = Counter()

    @settings(
        max_examples=graphs, derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
    )
    @given(
        seeds=st.lists(st.integers(0, 2**32), min_size=8, max_size=24, unique=True),
        on_error=st.sampled_from(["continue", "skip"]),
        window=st.sampled_from([1, 2, 3, 8, 1000]),
        shuffle=st.integers(0, 2**32),
    )
    def agree(seeds, on_error, window, shuffle):
        reached.update(feature for feature, times in check(seeds, on_error, window, shuffle, kind).items() if times)
        reached["graphs"] += 1

    agree()
    print(*(f"{count:6} {feature}" for feature, count in reached.most_common()), sep="\n")
    rare = [name for name in features.replace("\n", " ").split(", ") if reached[name] < graphs / 100]
    assert not rare, "Under one graph in a hundred has these, so the test says little about them."


@pytest.mark.parametrize("fault", LOOP_FAULTS)
def test_random_graphs_catch_a_fault_in_loop(monkeypatch, fault):
    plant(monkeypatch, fault)
    with pytest.raises(AssertionError):
        for seed in range(200):
            check(range(10 * seed, 10 * seed + 10), "continue", 2, seed, LoopingGraph)
