"""Works out, once for each workflow, which of its inputs each setting belongs in.

Start at `plan`. Each other module finds one kind of thing in a graph, by the names of its nodes' inputs.
"""
