"""Keeps samplers apart that differ in nothing but their seeds, and would draw one image twice with one seed."""

import hashlib
from collections.abc import Collection

from flowq.nodes.generation.comfyui.graph import Graph, Place, class_of, inputs_of, link_at, number_at, upstream
from flowq.nodes.generation.comfyui.planning.passes import NAMES, places_in
from flowq.nodes.generation.comfyui.planning.plan import Plan


def distinct_seeds(plan: Plan, graph: Graph, seed: int, given: Collection[Place]) -> dict[Place, int]:
    """`graph` has the item's seed everywhere. The first of such samplers keeps it, and the others' follow from it."""
    if len(plan.passes) < 2:
        return {}
    samplers = {each.node for each in plan.passes}
    # Within one output, a later pass may well repeat the first. It is what reaches an output that must differ.
    last = {next((node for node in upstream(graph, each.output) if node in samplers), "") for each in plan.branches}
    saved_seeds: dict[str, list[object]] = {}
    apart = {}
    for each in plan.passes:
        places = places_in(plan.graph, each, "seed")
        if places and places[0] not in given and (each.is_first or (each.node in last and len(last) > 1)):
            saved = number_at(plan.graph, places[0], NAMES["seed"])
            alike = saved_seeds.setdefault(_signature(graph, each.node, {}), [saved])
            if saved not in alike:
                alike.append(saved)
            if rank := alike.index(saved):
                # Not seed + 1, which is the next item's.
                apart[places[0]] = int.from_bytes(hashlib.sha256(f"{seed}/{rank}".encode()).digest()[:6])
    return apart


def _signature(graph: Graph, node: str, known: dict[str, str]) -> str:
    """The same for two nodes that are given the same."""
    if node not in known:
        known[node] = node  # For a graph with a circle, which the server will refuse.
        inputs = inputs_of(graph, node)
        ignored = "latent_image" if inputs.get("denoise") == 1 else ""  # Nothing of it is left.
        parts = [
            (
                name,
                (_signature(graph, link.node, known), link.output)
                if (link := link_at(graph, Place(node, name)))
                else value,
            )
            for name, value in sorted(inputs.items())
            if name != ignored
        ]
        known[node] = hashlib.sha256(repr((class_of(graph, node), parts)).encode()).hexdigest()
    return known[node]
