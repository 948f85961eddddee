"""Nodes that ask a language model. `nodes` declares them, and loads the other modules only when one is called."""
