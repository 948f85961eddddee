"""The nodes that iterate, branch, filter, gather and join. They run in the coordinator.

Start with `flow` for the nodes that are called once for each item, and with `filters` for stream nodes. `structure`
declares those that the kernel itself carries out, such as Zip and Loop. `expressions` is the language of predicates.
"""
