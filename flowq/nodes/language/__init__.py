"""Nodes that ask a language model.

`nodes` declares them, and loads the other modules only when one is called. `inputs` reads their inputs, `asking` words
the request, and `answers` reads the reply. The HTTP client is on the worker, in `flowq_worker.language`.
"""
