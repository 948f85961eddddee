"""The nodes that iterate, branch, filter, gather and join. They run in the coordinator."""
