"""What is needed only to run the workflows that NodeTool has saved.

`substitutes` replaces its hosted and older node types at submission, by the tables in `substitute_types`. `dialect`
adds the outputs that only NodeTool's nodes have, and warns where results differ. `embedded_workflows` finds the graph
inside a Subgraph node.
"""
