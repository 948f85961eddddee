"""Stream nodes: one call for each parent, which sees that parent's items in token order.

`actor.StreamActor` starts and ends each call. The node reads through `inputs.StreamInputs` and writes through
`outputs.StreamOutputs`, and the three share a `call.StreamCall`.
"""
