"""As much of S3 as flowq uses for blobs under 32 MB, with 503s on request.

moto would take a good part of a core, and closes each connection after one request, so a NAT would have none to forget.
"""

import random
import re
import threading
import uuid
from contextlib import suppress
from datetime import UTC, datetime
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import NamedTuple
from urllib.parse import parse_qsl, unquote, urlsplit

BUCKET = "farm"


class Overload(NamedTuple):
    share: float = 0
    """Of the requests, those that are answered with 503."""
    after_writing: bool = False
    """Only writes are, and they take effect all the same."""


def _error(status, code):
    return status, {}, f"<Error><Code>{code}</Code><Message>Said by the stub.</Message></Error>".encode()


class S3Stub(ThreadingHTTPServer):
    """One bucket, whose objects are the files under `folder`."""

    request_queue_size = 256

    def __init__(self, folder):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.folder, self.endpoint = Path(folder) / BUCKET, f"http://127.0.0.1:{self.server_port}"
        self.folder.mkdir(parents=True)
        self.overload, self.refused, self.lock = Overload(), 0, threading.Lock()
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def refuse(self, overload):
        """Returns what mends it."""
        self.overload = overload
        return lambda: setattr(self, "overload", Overload())

    def close(self):
        self.shutdown()
        self.server_close()


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def log_message(self, *_):
        pass

    def handle(self):
        with suppress(ConnectionError):
            super().handle()

    def _serve(self):
        length = int(self.headers.get("Content-Length", 0))
        if len(body := self.rfile.read(length)) < length:
            raise ConnectionError
        share, after_writing = self.server.overload
        refuses = random.random() < share and (self.command == "PUT" or not after_writing)
        with self.server.lock:
            if after_writing or not refuses:
                status, headers, answer = self._act(body)
            if refuses:
                self.server.refused += 1
                status, headers, answer = _error(503, "SlowDown")
        self.send_response(status)
        for name, value in ({"Content-Length": len(answer)} | headers).items():
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(answer)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = _serve

    def _act(self, body):
        url, folder = urlsplit(self.path), self.server.folder
        query, path = dict(parse_qsl(url.query, True)), folder / unquote(url.path).removeprefix(f"/{BUCKET}").strip("/")
        if "list-type" in query:
            return self._list(query.get("prefix", ""))
        if "delete" in query:
            keys = re.findall("<Key>(.*?)</Key>", body.decode())
            for key in keys:
                (folder / key).unlink(missing_ok=True)
            deleted = "".join(f"<Deleted><Key>{key}</Key></Deleted>" for key in keys)
            return 200, {}, f"<DeleteResult>{deleted}</DeleteResult>".encode()
        if query or "x-amz-copy-source" in self.headers:
            return _error(501, "NotImplemented")
        if self.command == "DELETE":
            path.unlink(missing_ok=True)
            return 204, {}, b""
        if self.command == "PUT":
            if "If-None-Match" in self.headers and path.exists():
                return _error(412, "PreconditionFailed")
            path.parent.mkdir(parents=True, exist_ok=True)
            (partial := folder.with_name(uuid.uuid4().hex)).write_bytes(body)
            partial.replace(path)
        if not path.is_file():
            return _error(404, "NoSuchKey")
        status = path.stat()
        headers = {"ETag": f'"{status.st_mtime_ns}"', "Last-Modified": formatdate(status.st_mtime, usegmt=True)}
        return 200, headers, b"" if self.command == "PUT" else path.read_bytes()

    def _list(self, prefix):
        folder = self.server.folder
        found = {str(path.relative_to(folder)): path.stat() for path in folder.rglob("*") if path.is_file()}
        contents = "".join(
            f"<Contents><Key>{key}</Key><Size>{status.st_size}</Size>"
            f"<LastModified>{datetime.fromtimestamp(status.st_mtime, UTC).isoformat()}</LastModified></Contents>"
            for key, status in sorted(found.items())
            if key.startswith(prefix)
        )
        return 200, {}, f"<ListBucketResult>{contents}</ListBucketResult>".encode()
