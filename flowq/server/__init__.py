"""The HTTP API and the WebSocket. The server holds no job state: all of it is in SQL, Redis and the blob store.

`process` runs the FastAPI app that `app` puts together from a module of routes for each subject. A request passes
`access` first, is decoded by `wire`, and is answered from a DirectFarm. New jobs go through `admission`.

The routes' function names and docstrings, and the names and docstrings of their models, are in the OpenAPI document,
and so are public.
"""
