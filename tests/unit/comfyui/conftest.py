"""Binding and reviewing a graph, with no server."""

import pytest

from comfyui_graphs import Sent, model_in
from flowq.nodes.generation.engines import engine_of


@pytest.fixture
def send(tmp_path):
    return lambda graph, outputs="", **inputs: Sent(model_in(tmp_path, graph, outputs), **inputs)


@pytest.fixture
def review(tmp_path):
    def reviewed(graph, varying=("prompt",), **inputs):
        model = model_in(tmp_path, graph)
        return engine_of(model).review({"model": model} | inputs, varying)

    return reviewed
