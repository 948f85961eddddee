"""The call graph: which invocations a job made, what became of each, and which needed which."""
