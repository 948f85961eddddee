"""The server's own process, so that no reader competes with the coordinator's loop. It ends when its pipe closes."""

import json
import logging
import os
import socket
import sys
import threading
import time
from contextlib import suppress

import uvicorn

from flowq.bus.connection import Bus
from flowq.farm.direct import DirectFarm
from flowq.protocol.errors import FlowqError
from flowq.protocol.liveness import Liveness
from flowq.protocol.logs import configure_logs
from flowq.sdk.packs import load_packs
from flowq.server import limits
from flowq.server.access.tokens import Tokens
from flowq.server.app import create_app
from flowq.server.indexing import keep_indexed
from flowq.server.preloading import preload
from flowq.settings import load_settings

log = logging.getLogger("flowq.server")

_DATABASE_RETRY_SECONDS = 3
_LAST_SECONDS = 1


def main() -> None:
    setup, settings = json.loads(os.environ.pop("FLOWQ_SERVER_SETUP")), load_settings()
    configure_logs(settings.log_format == "json")
    _allow_many_connections()
    try:
        load_packs(setup["packs"])
        preload()
        bus = Bus(setup["redis_url"], settings.namespace)
        farm = DirectFarm(settings, _DATABASE_RETRY_SECONDS, bus)
        # Opened now, so that a database that is away is never taken for a fault of some request.
        _ = farm.database, farm.blobs
        app = create_app(farm, Tokens.of(settings), Liveness(setup["liveness"]))
    except FlowqError as error:
        log.error("%s", error)
        sys.exit(2)
    config = uvicorn.Config(
        app,
        # uvicorn's own lines would show a WebSocket's ?api_key=.
        log_config=None,
        access_log=False,
        server_header=False,
        lifespan="off",
        ws_max_size=limits.BODY_BYTES,
        timeout_keep_alive=75,
    )
    server = uvicorn.Server(config)

    def end_with_parent() -> None:
        os.read(0, 1)
        app.state.notifier.closing = server.should_exit = True
        time.sleep(_LAST_SECONDS)
        os._exit(0)

    threading.Thread(target=end_with_parent, daemon=True).start()
    threading.Thread(target=keep_indexed, args=(farm,), daemon=True).start()
    server.run([socket.socket(fileno=setup["listener"])])
    os._exit(0)


def _allow_many_connections() -> None:
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):
        wanted = 65_536 if hard == resource.RLIM_INFINITY else hard
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))
