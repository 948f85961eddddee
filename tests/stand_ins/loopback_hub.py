"""As much of the Hugging Face hub as its client needs to download a model, served from folders."""

import hashlib
import json
import os
import threading
from collections import Counter
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import unquote, urlsplit


class Hub(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.revisions, self.fetched = {}, Counter()
        self.flowing = threading.Event()
        """While it is clear, a file of weights stops halfway."""
        self.flowing.set()
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def environment(self, home):
        return _settings(self, home)

    def publish(self, repository, folder, *names):
        """A new commit with that folder's files, which those branches or tags then name. Returns its hash."""
        commit = hashlib.sha1(f"{repository} {folder}".encode()).hexdigest()
        self.revisions |= {(repository, name): (commit, Path(folder)) for name in (commit, *names)}
        return commit

    def handle_error(self, *_):
        """A client that gives up breaks its pipe."""

    def close(self):
        self.flowing.set()
        self.shutdown()
        self.server_close()


class _Handler(BaseHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def do_GET(self):
        path = urlsplit(self.path).path
        owner, name, _, revision, *file = [*map(unquote, path.removeprefix("/api/models").split("/")[1:]), "", ""]
        repository, file = f"{owner}/{name}", "/".join(filter(None, file))
        if (found := self.server.revisions.get((repository, revision or "main"))) is None:
            return self._answer(404, b"", {"X-Error-Code": "RevisionNotFound"})
        commit, folder = found
        if not file:
            files = [each for each in folder.rglob("*") if each.is_file()]
            siblings = [{"rfilename": str(each.relative_to(folder)), "size": each.stat().st_size} for each in files]
            return self._answer(200, json.dumps({"id": repository, "sha": commit, "siblings": siblings}).encode(), {})
        content = (folder / file).read_bytes()
        self.server.fetched[repository, file] += self.command == "GET"
        return self._answer(200, content, {"X-Repo-Commit": commit, "ETag": hashlib.sha256(content).hexdigest()})

    do_HEAD = do_GET

    def _answer(self, status, content, headers):
        self.send_response(status)
        for name, value in (headers | {"Content-Length": len(content)}).items():
            self.send_header(name, value)
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(content[: len(content) // 2])
            if self.path.endswith(".safetensors"):
                self.server.flowing.wait()
            self.wfile.write(content[len(content) // 2 :])


@contextmanager
def answering(handler, home):
    """A hub that is only this handler. Yields the whole environment for a process that is to use it."""
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as hub:
        threading.Thread(target=hub.serve_forever, args=(0.02,), daemon=True).start()
        inherited = {name: value for name, value in os.environ.items() if not name.startswith(("HF_", "HUGGING"))}
        try:
            yield inherited | _settings(hub, home)
        finally:
            hub.shutdown()


def _settings(server, home):
    url, switches = f"http://127.0.0.1:{server.server_port}", {"HF_HUB_OFFLINE": "0", "HF_HUB_DISABLE_TELEMETRY": "1"}
    return {"HF_ENDPOINT": url, "HF_HOME": str(home), "NO_PROXY": "127.0.0.1", **switches}
