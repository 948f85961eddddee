"""The ComfyUI engine: a slot sends each item's graph to its server, and fetches the files that it saves.

Start at `engine`. `server` keeps a running and a queued prompt on the server, through `client` (HTTP) and `progress`
(the WebSocket). `health` and `errors` tell a server's faults from an item's. The graphs are built in
`flowq.nodes.generation.comfyui`.
"""
