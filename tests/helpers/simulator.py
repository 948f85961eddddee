"""Runs a workflow through the real kernel with no servers, answering in a seeded, shuffled and repetitive order.

`simulate(workflow).values("name")` gives a result's values in key order; `.results["name"]` adds their keys.
"""

import random
import time
from collections import defaultdict
from dataclasses import dataclass, field

import flowq.nodes
from flowq.graph.builder import Workflow, folder_of, graph_of
from flowq.graph.model import Graph
from flowq.kernel.answers import Finished, Returned, Supplied, Yielded
from flowq.kernel.evaluation import Evaluation
from flowq.pinning.files import LocalFiles
from flowq.pinning.workflows import prepare
from flowq.protocol.errors import describe
from flowq.protocol.jobs import JobOptions
from flowq.protocol.models import model_name
from flowq.protocol.values import pack, unpack
from flowq.sdk import registry
from flowq.sdk.calling import call_batch, frames_of
from flowq.sdk.context import Context
from flowq.sdk.conversion import from_plain
from flowq.sdk.engines.interface import LoadOptions
from flowq.testing import runtime as testing
from flowq_worker.engines import load_engine


class MemoryRuntime(testing.MemoryRuntime):
    """With the engines that otherwise only a slot loads."""

    def engine(self, model, options=LoadOptions()):  # noqa: B008 (it is frozen)
        return self.model(model_name(model), lambda: load_engine(model, self.device, "", options))


def make_tester(runtime, node, **options):
    """A flowq.NodeTester on a runtime of the test's own, which may have engines, processors or a language model."""
    tester = flowq.NodeTester(node, **options)
    tester._runtime = runtime
    return tester


@dataclass
class Simulation:
    runtime: MemoryRuntime
    evaluation: Evaluation
    results: dict = field(default_factory=lambda: defaultdict(list))
    """By name: (trail, plain value), in order."""
    failures: list = field(default_factory=list)
    """(node, trail, error), in order."""
    notices: list = field(default_factory=list)
    calls: list = field(default_factory=list)
    """(node, trail) of each worker invocation, as they became ready."""
    most_out: int = 0
    messages: dict = field(default_factory=lambda: defaultdict(list))
    """With `trace`, by (node, handle): every (kind, trail, payload) that the output sent."""

    def values(self, name):
        """With images as flowq.Image."""
        return [from_plain(value, self.runtime.blobs) for _, value in self.results[name]]


def _run(step, invocation, runtime, options):
    definition = registry.definitions[step.descriptor.type]
    ctx = Context(runtime, "simulated", options.seed or 0, step.id, *step.shape.split(invocation.trail), 1)
    inputs, frames = unpack(pack(invocation.inputs)), []
    try:
        if step.descriptor.batch:
            frames += call_batch(definition, [inputs], [ctx], runtime.blobs)
        else:
            frames.extend(frames_of(definition, inputs, ctx, runtime.blobs))
    except Exception as error:
        return [] if step.descriptor.atomic else frames, describe(error)
    return frames, None


def _answers(step, place, frames, error, dice):
    if not step.descriptor.generator:
        return [Finished(*place, 0, True) if error else Returned(*place, frames[0])]
    # A frame that was committed before a crash is announced without its content.
    told = [frame if dice.random() < 0.8 else None for frame in frames]
    yields = [Yielded(*place, position, frame) for position, frame in enumerate(told)]
    return [*yields, Finished(*place, len(frames), bool(error))]


def _trace(simulation):
    for node, actor in simulation.evaluation.actors.items():
        for handle, outlet in actor.outlets.items():
            sent = simulation.messages[node, handle]
            outlet.receivers.append((lambda _link, *message, sent=sent: sent.append(message), 0))


def simulate(workflow, params=None, *, shuffle=0, trace=False, watch=None, window_bytes=None, **options):
    """`workflow` is a flowq.Workflow, a Graph or a saved document. `options` are those of JobOptions.

    `watch(simulation)` is called after each step of the kernel.
    """
    folder = folder_of(workflow) if isinstance(workflow, Workflow) else None
    if isinstance(workflow, Workflow):
        workflow = graph_of(workflow)
    elif not isinstance(workflow, Graph):
        workflow = Graph.from_document(workflow)
    runtime, dice, options = MemoryRuntime(), random.Random(shuffle), JobOptions(**options)
    files = LocalFiles(folder)
    _, plan = prepare(workflow, params or {}, registry.LocalDescriptors(), files)
    files.upload(runtime.blobs)
    evaluation = Evaluation(plan, "simulated", options, registry.definitions, runtime, window_bytes=window_bytes)
    simulation, answers, archive, out = Simulation(runtime, evaluation), [], {}, set()
    if trace:
        _trace(simulation)
    try:
        while True:
            more = evaluation.advance(dice.choice([1, 5, 4096]))
            outbox = evaluation.take()
            simulation.notices += outbox.notices
            simulation.failures += [(failure.node, failure.trail, failure.error) for failure in outbox.failures]
            for node, trail, handle, value in outbox.results:
                simulation.results[plan.steps[node].ports[handle].result].append((trail, value))
            for invocation in outbox.ready:
                step, place = plan.steps[invocation.node], (invocation.node, invocation.trail)
                simulation.calls.append(place)
                out.add(place)
                archive[place], error = _run(step, invocation, runtime, options)
                if error:
                    simulation.failures.append((*place, error))
                answers += _answers(step, place, archive[place], error, dice)
            for node, trail, start, stop in outbox.wanted:
                answers.append(Supplied(node, trail, start, archive[node, trail][start:stop]))
            simulation.most_out = max(simulation.most_out, len(out))
            if watch:
                watch(simulation)
            if not (more or answers):
                if not evaluation.polling:
                    break
                time.sleep(0.001)
            for _ in range(dice.randint(0 if more else 1, 3 + len(answers) // 8) if answers else 0):
                if answers:
                    chosen = dice.randrange(len(answers))
                    answers[chosen], answers[-1] = answers[-1], answers[chosen]
                    # One answer in ten stays, and so comes again later.
                    evaluation.answer([answer := answers[-1] if dice.random() < 0.1 else answers.pop()])
                    if isinstance(answer, Returned | Finished):
                        out.discard((answer.node, answer.trail))
        assert evaluation.finished, f"The job hangs. Held: {evaluation.leftovers()}"
        assert not evaluation.leftovers()
    finally:
        evaluation.close()
    simulation.failures.sort()
    for results in simulation.results.values():
        results.sort(key=lambda result: result[0])
    return simulation
