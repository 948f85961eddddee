"""Workflows: their file format, their builder, and the analysis that turns one into a plan.

A file or `builder.Workflow` gives a `model.Graph`. Its `subgraphs` are flattened at once. `analysis.analyze` rewrites
it (`rewriting`, `dialect`), attaches and type-checks its edges (`wiring`, `compatibility`), gives each node its scope
(`scopes`) and checks its `loops`. The result is a `plan.Plan`, which the kernel evaluates.
"""
