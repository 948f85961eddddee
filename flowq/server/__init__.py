"""The HTTP API and the WebSocket. The server holds no job state: all of it is in SQL, Redis and the blob store.

Start at `app`, which puts the FastAPI app together, and which `process` runs. A request passes `access` first, is
decoded by `wire`, and is answered by one of the `routes` from a DirectFarm. A new job goes through `submitting`, or
`generating` if it comes as prompts or a table. `websocket` speaks NodeTool's protocol, and `dashboard` and `reference`
serve the pages for a browser.

The routes' function names and docstrings, and the names and docstrings of their models, are in the OpenAPI document,
and so are public.
"""
