"""Runs graphs on a ComfyUI server. Its history says what happened; its socket only shows progress and saves waits."""

import hashlib
import io
import json
import time
import uuid
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from typing import Any

import httpx
import PIL.Image
from websockets.exceptions import WebSocketException
from websockets.sync.client import ClientConnection, connect

from flowq.protocol.errors import Cancelled, PermanentError
from flowq.sdk.context import Context

_JSON = {"content-type": "application/json"}
_POLL_SECONDS = 1.0
_TICK_SECONDS = 0.1
_ENDINGS = ("execution_success", "execution_error", "execution_interrupted")


class ComfyUIError(Exception):
    """A failure that another attempt, or another server, may not have."""


class ComfyUIClient:
    """Uploads images to one ComfyUI server, queues graphs on it, and fetches their results."""

    def __init__(self, url: str) -> None:
        self._url = httpx.URL(url if "://" in url else f"http://{url}")
        self._name = f"ComfyUI at {self._url.copy_with(userinfo=b'')}"
        # It answers slowly while it loads a checkpoint. It is the worker's neighbour, so no proxy applies.
        self._http = httpx.Client(base_url=self._url, timeout=httpx.Timeout(120, connect=5), trust_env=False)

    def close(self) -> None:
        self._http.close()

    def _ask(self, method: str, path: str, *, also: int = 200, **options: Any) -> httpx.Response:
        try:
            response = self._http.request(method, path, **options)
        except httpx.TransportError as error:
            raise ComfyUIError(f"{self._name} does not answer ({error}). Check that it is running.") from None
        if response.status_code not in (200, also):
            raise ComfyUIError(f"{self._name} answered {path} with {response.status_code}. See its log.")
        return response

    def upload(self, picture: PIL.Image.Image) -> str:
        """The name under which LoadImage finds it, which is the server's to choose."""
        picture.save(file := io.BytesIO(), "png", compress_level=1)
        name = f"{hashlib.sha256(file.getvalue()).hexdigest()[:32]}.png"
        files = {"image": (name, file.getvalue(), "image/png")}
        stored = self._ask("POST", "/upload/image", files=files, data={"subfolder": "flowq"}).json()
        return "/".join(filter(None, (stored.get("subfolder"), stored["name"])))

    def run(self, graphs: Sequence[dict[str, Any]], output: str, ctx: Context) -> list[bytes]:
        """The image file of each graph's output node. All are queued at once, to keep the card busy."""
        client, open_ids, files = uuid.uuid4().hex, [], []
        feed = _ProgressSocket(self._url, client, ctx)
        try:
            for graph in graphs:
                open_ids.append(str(uuid.uuid4()))  # Noted first, since a request that times out may yet be queued.
                body = {"prompt": graph, "client_id": client, "prompt_id": open_ids[-1]}
                answer = self._ask("POST", "/prompt", also=400, content=json.dumps(body), headers=_JSON).json()
                open_ids[-1] = answer.get("prompt_id", open_ids[-1])
                # With one broken branch and one sound, it answers 200 and runs the sound one.
                if answer.get("error") or answer.get("node_errors"):
                    raise self._refusal(answer)
            while open_ids:
                entry = self._outcome(open_ids[0], feed, ctx)
                del open_ids[0]
                files.append(self._image(entry, output))
        finally:
            feed.close()
            if open_ids:
                self._withdraw(open_ids)
        return files

    def _refusal(self, answer: dict[str, Any]) -> Exception:
        overall = answer.get("error") or {}
        overall = overall if isinstance(overall, dict) else {"message": overall}
        faults = [
            (f"node {node_id} ({node.get('class_type')}): ", fault)
            for node_id, node in (answer.get("node_errors") or {}).items()
            for fault in node.get("errors", ())
        ] or [("", overall)]
        told = "; ".join(
            f"{place}{fault.get('message')} {fault.get('details', '')!s:.200}".strip() for place, fault in faults
        )
        lacking = all(map(_is_about_this_server, (fault for _, fault in faults)))
        remedy = "Install what it lacks on every server." if lacking else "Correct the workflow or the setting."
        return (ComfyUIError if lacking else PermanentError)(f"{self._name} refused the workflow: {told}. {remedy}")

    def queue(self) -> tuple[set[str], set[str]]:
        """The ids of the running prompts, and of the waiting ones."""
        queue = self._ask("GET", "/queue").json()
        return {entry[1] for entry in queue["queue_running"]}, {entry[1] for entry in queue["queue_pending"]}

    def _outcome(self, prompt_id: str, feed: "_ProgressSocket", ctx: Context) -> dict[str, Any]:
        while True:
            feed.wait_for(prompt_id)
            if ctx.cancelled:
                raise Cancelled
            # History is as empty for a running prompt as for a lost one. One that leaves the queue enters history.
            queued = any(prompt_id in ids for ids in self.queue())
            entry: dict[str, Any] | None = self._ask("GET", f"/history/{prompt_id}").json().get(prompt_id)
            if entry:
                return entry
            if not queued:
                raise ComfyUIError(f"{self._name} lost the prompt: it restarted, or its queue was cleared.")

    def _image(self, entry: dict[str, Any], output: str) -> bytes:
        for kind, details in (entry.get("status") or {}).get("messages", ()):
            if kind == "execution_interrupted":
                raise ComfyUIError(f"Someone interrupted {self._name}.")
            if kind == "execution_error":
                raise ComfyUIError(
                    f"{self._name} failed in node {details.get('node_id')} ({details.get('node_type')}): "
                    f"{details.get('exception_type')}: {str(details.get('exception_message')).strip():.500}"
                )
        if not (images := entry.get("outputs", {}).get(output, {}).get("images")):
            raise PermanentError(f'Node {output} of the ComfyUI workflow gave no image. Bind "output" to a Save Image.')
        place = {name: images[0].get(name, "") for name in ("filename", "subfolder", "type")}
        return self._ask("GET", "/view", params=place).content

    def _withdraw(self, prompt_ids: list[str]) -> None:
        """Waiting ones first, so that none starts after the interrupt. Older servers interrupt whoever is running."""
        with suppress(ComfyUIError):
            self._ask("POST", "/queue", json={"delete": prompt_ids}, timeout=5)
            for running in self.queue()[0].intersection(prompt_ids):
                self._ask("POST", "/interrupt", json={"prompt_id": running}, timeout=5)


def _is_about_this_server(fault: dict[str, Any]) -> bool:
    """A model file or a custom node that it does not have."""
    input_name = (fault.get("extra_info") or {}).get("input_name")
    unlisted = fault.get("type") == "value_not_in_list" and input_name not in ("sampler_name", "scheduler")
    return unlisted or fault.get("type") in ("invalid_prompt", "missing_node_type")


class _ProgressSocket:
    """The server's socket. Without it, as behind a proxy that passes none, the work goes on by polling."""

    def __init__(self, url: httpx.URL, client: str, ctx: Context) -> None:
        self._ctx = ctx
        self._ended: set[str] = set()
        self._stack = ExitStack()
        self._socket: ClientConnection | None = None
        address = url.copy_with(
            scheme=url.scheme.replace("http", "ws"), path=f"{url.path.rstrip('/')}/ws", params={"clientId": client}
        )
        with suppress(OSError, WebSocketException):
            # No pings, because a server that is loading a checkpoint answers them too late.
            opening = connect(
                str(address), proxy=None, max_size=None, max_queue=None, ping_interval=None, close_timeout=1
            )
            self._socket = self._stack.enter_context(opening)

    def close(self) -> None:
        self._stack.close()
        self._socket = None

    def wait_for(self, prompt_id: str) -> None:
        """Returns when it is worth asking the history."""
        if prompt_id in self._ended or not self._socket:
            time.sleep(0.01 if self._socket else _TICK_SECONDS)  # Its end is announced before the history has it.
            return
        deadline = time.monotonic() + _POLL_SECONDS
        while prompt_id not in self._ended and time.monotonic() < deadline and not self._ctx.cancelled:
            try:
                message = self._socket.recv(_TICK_SECONDS)
            except TimeoutError:
                continue
            except (OSError, WebSocketException):
                self.close()
                return
            # Custom nodes send messages of their own, in any shape.
            with suppress(ValueError, KeyError, TypeError, OSError):
                self._read(message)

    def _read(self, message: str | bytes) -> None:
        if isinstance(message, bytes):
            kind, length = int.from_bytes(message[:4]), int.from_bytes(message[4:8])
            if kind in (1, 4):  # The second has metadata before its image.
                file = io.BytesIO(message[8 if kind == 1 else 8 + length :])
                self._ctx.preview(PIL.Image.open(file, formats=("JPEG", "PNG")))
            return
        event = json.loads(message)
        if event["type"] == "progress":
            self._ctx.progress(event["data"]["value"], event["data"]["max"])
        elif event["type"] in _ENDINGS:
            self._ended.add(event["data"]["prompt_id"])
