"""The models that a slot holds, whichever engine loads them.

Start at `cache`, which decides what stays loaded. `weight_checks` keeps a job on the weights that it began with, and
`confinement` keeps a job that came over HTTP inside its allowed folders. `server_monitor` watches a server, such as
ComfyUI, that holds the models for the slot. `faults` recognises a card's errors.
"""
