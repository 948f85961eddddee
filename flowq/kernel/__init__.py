"""Runs a plan by lineage. It knows no server and no clock.

An `Evaluation` has one `Actor` for each node. Actors pass `messages` along the edges through one queue, and each lines
its inputs up by key with a `Matcher`. Nodes that run in the coordinator are called here. For any other, the actor puts
an invocation in the `Outbox`, and goes on with that key when the caller brings one of the `answers`. Sources make
items only as far as their `Window` has room.

Read `messages` and `evaluation` first. The kinds of actor are in `buffered`, `streams`, `joins` and `loops`.
"""
