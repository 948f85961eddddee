"""Workflows: their file format, their builder, and the analysis that turns one into a plan.

A file or a `builder.Workflow` gives a `model.Graph`. At submission its `subgraphs` are flattened, and its `parameters`
and `aliases` are put in place. Start reading at `analysis.analyze`, which rewrites the graph (`rewriting`), attaches
and type-checks its edges (`wiring`, `compatibility`), gives each node its scope (`scopes`) and checks its `loops`. The
result is a `plan.Plan`, which the kernel evaluates. `nodetool` has what only NodeTool's files need.
"""
