"""A farm as its users reach it: jobs go in, and events and results come out. No coordinator need be near.

`interface.Farm` is what commands and clients program against. `direct.DirectFarm` implements it on the farm's own SQL,
Redis and blob store, and `remote.RemoteFarm` on the HTTP API, which is itself served from a DirectFarm. Import the one
that you need: the first loads SQLAlchemy and Redis, and the second only httpx.

`review` finds and marks images, `next_run` works out updates and redos, `storage` keeps the database and the blob store
consistent, and `diagnostics` is `flowq doctor`.
"""
