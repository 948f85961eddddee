"""From a user's ComfyUI file to the graph that is sent for each item. Only `editor` ever asks a server anything.

`files` reads the file into the model that a job stores. `plan` works out, once for each model, where each setting
belongs, and `binding` writes one item's settings there.
"""
