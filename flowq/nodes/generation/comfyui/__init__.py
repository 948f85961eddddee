"""From a user's ComfyUI file to the graph that is sent for each item. Only `editor` ever asks a server anything.

In the order in which they run: `files` reads the file into the model that a job stores (`stored`), `planning` finds
where each setting belongs, `review` checks the job's settings, `needs` says which servers can run an item, and
`binding` writes that item's settings into the graph. `workflow` keeps the plans, and `graph` has the helpers with
which they all walk a graph.
"""
