"""An invocation's record (`invocation`) and its `states`, which servers can take it, and when fail-fast defers it."""
