"""Processors: the nodes that put an image through a trained model other than a generator.

They are declared here, and their models run in `flowq_worker.engines.processors`.
"""

from flowq.nodes.processors import nodes as nodes
