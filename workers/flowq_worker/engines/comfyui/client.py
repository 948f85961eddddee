"""ComfyUI's HTTP API, a method for each request. A server that does not answer as ComfyUI would is away."""

import json
import math
import time
from collections.abc import Collection, Iterator, Mapping
from pathlib import PurePosixPath
from typing import Any, NamedTuple

import httpx

from flowq.protocol.errors import PermanentError, ServerAway
from flowq.sdk.engines.interface import SavedFile
from flowq_worker.engines.comfyui.errors import ComfyUIError

ANSWER_SECONDS = 30.0
"""ComfyUI answers while it draws, but late while it loads a checkpoint."""
BRIEF_SECONDS = 10.0
"""For a check, which only pauses the slot, and for tidying up."""

_INVENTORY_SECONDS = 120.0
"""Custom nodes may search their folders as they describe themselves."""
_FROM_A_PROXY = (408, 429, 502, 503, 504, *range(520, 531))
_PROXY_PAUSES = (0.25, 1.0)
"""Before asking again. A proxy drops a request now and then, while the server goes on drawing."""
_TOO_LARGE = 413


class Queue(NamedTuple):
    """The ids of every client's prompts."""

    running: frozenset[str]
    pending: frozenset[str]

    def holds(self, prompt_id: str) -> bool:
        return prompt_id in self.running or prompt_id in self.pending


class FileStamp(NamedTuple):
    size: int
    modified: float


class ComfyUIClient:
    """The HTTP client of one server. It keeps nothing but its connections, and any thread may use it."""

    def __init__(self, url: str) -> None:
        self.url = httpx.URL(url if "://" in url else f"http://{url}")
        self.name = f"ComfyUI at {self.url.copy_with(userinfo=b'')}"
        # The server usually runs beside the worker, so the environment's proxy does not apply.
        self._http = httpx.Client(base_url=self.url, trust_env=False)

    def _request(self, method: str, path: str, seconds: float | None = None, **options: Any) -> httpx.Response:
        pauses = [] if path == "/prompt" else list(_PROXY_PAUSES)  # It may have been queued.
        while (response := self._send(method, path, seconds or ANSWER_SECONDS, options)).status_code in _FROM_A_PROXY:
            if not pauses:
                raise ServerAway(
                    f"{self.name} does not answer (its proxy says {response.status_code}). Check that it runs."
                )
            time.sleep(pauses.pop(0))
        return response

    def _send(self, method: str, path: str, seconds: float, options: dict[str, Any]) -> httpx.Response:
        options["timeout"] = httpx.Timeout(seconds, connect=min(seconds, 5))
        try:
            try:
                response = self._http.request(method, path, **options)
            except (httpx.RemoteProtocolError, httpx.ReadError):
                if path == "/prompt":  # It may have been queued.
                    raise
                # The server, or a proxy, may close an idle connection just as it is used again.
                response = self._http.request(method, path, **options)
        except (httpx.ReadTimeout, httpx.WriteTimeout):
            raise ServerAway(f"{self.name} takes requests and does not answer. Restart it if it is hung.") from None
        except httpx.RequestError as error:
            raise ServerAway(f"{self.name} does not answer ({error}). Check that it is running.") from None
        return response

    def _ask(self, method: str, path: str, seconds: float | None = None, **options: Any) -> dict[str, Any]:
        return self._content(self._request(method, path, seconds, **options), path)

    def _content(self, response: httpx.Response, path: str, also: int = 200) -> dict[str, Any]:
        if response.status_code not in (200, also):
            raise ComfyUIError(f"{self.name} answered {path} with {response.status_code}. See its log.")
        try:
            return dict(response.json())
        except (ValueError, TypeError):
            raise self._not_comfyui(f"{path} with something other than JSON") from None

    def _not_comfyui(self, answer: str) -> ServerAway:
        return ServerAway(f"{self.name} answered {answer}. Check the address, and any password or proxy before it.")

    def queue(self, seconds: float | None = None) -> Queue:
        response = self._request("GET", "/queue", seconds)
        if response.status_code != 200:
            raise self._not_comfyui(f"/queue with {response.status_code}")
        queue = self._content(response, "/queue")
        try:
            return Queue(*(frozenset(entry[1] for entry in queue[part]) for part in ("queue_running", "queue_pending")))
        except (LookupError, TypeError):
            raise self._not_comfyui("/queue with no queue") from None

    def nodes(self) -> dict[str, Any]:
        return self._ask("GET", "/object_info", _INVENTORY_SECONDS)

    def vram_gb(self) -> float:
        """Of the card on which it draws. To tell, it asks the card, so this fails once the card has.

        It is rounded up, since cards of one kind report a few hundred MB less than they have, each by its driver.
        """
        devices = self._ask("GET", "/system_stats").get("devices") or [{"type": "cpu"}]
        total = 0.0 if devices[0].get("type") == "cpu" else float(devices[0].get("vram_total", 0))
        return float(math.ceil(round(total / 2**30, 1)))

    def model_files(self, folder: str) -> dict[str, FileStamp]:
        """Empty from a server that does not tell, since the route is experimental."""
        response = self._request("GET", f"/experiment/models/{folder}")
        try:
            return {file["name"]: FileStamp(file["size"], file["modified"]) for file in response.json()}
        except (ValueError, LookupError, TypeError):
            return {}

    def upload(self, name: str, content: bytes, folder: str) -> str:
        """The name under which a loader finds it, which is the server's to choose."""
        response = self._request("POST", "/upload/image", files={"image": (name, content)}, data={"subfolder": folder})
        if response.status_code == _TOO_LARGE:
            raise PermanentError(
                f"{self.name} refused a file of {len(content) / 1e6:,.0f} MB. "
                "Raise its --max-upload-size, or the limit of any proxy before it."
            )
        stored = self._content(response, "/upload/image")
        return "/".join(filter(None, (stored.get("subfolder"), stored["name"])))

    def submit(self, graph: Mapping[str, Any], prompt_id: str, client_id: str) -> dict[str, Any]:
        """Its answer, which may be a refusal."""
        extra = {"preview_method": "latent2rgb"}  # It sends none by default, and these cost next to nothing.
        body = json.dumps({"prompt": graph, "client_id": client_id, "prompt_id": prompt_id, "extra_data": extra})
        response = self._request("POST", "/prompt", content=body, headers={"content-type": "application/json"})
        return self._content(response, "/prompt", also=400)

    def history(self, prompt_id: str) -> dict[str, Any] | None:
        """As empty for a prompt that waits or runs as for a lost one."""
        return self._ask("GET", f"/history/{prompt_id}").get(prompt_id) or None

    def download(self, place: "FilePlace") -> SavedFile:
        response = self._request("GET", "/view", params=place._asdict())
        if response.status_code != 200 or not response.content:
            raise ComfyUIError(
                f'{self.name} does not give the file "{place.filename:.200}" that it saved ({response.status_code}). '
                "Check that the node saves under its output folder, and that nothing else empties that."
            )
        return SavedFile(response.content, PurePosixPath(place.filename).suffix.removeprefix("."))

    def empty(self, place: "FilePlace") -> None:
        """No request removes a file, but an upload can take its place."""
        fields = {"subfolder": place.subfolder, "type": place.type, "overwrite": "true"}
        self._request("POST", "/upload/image", files={"image": (place.filename, b"")}, data=fields)

    def free(self) -> None:
        """The server does it as soon as no prompt runs. `free_memory` drops its cache too, which holds the weights."""
        response = self._request("POST", "/free", BRIEF_SECONDS, json={"unload_models": True, "free_memory": True})
        if response.status_code != 200:
            raise ComfyUIError(f"{self.name} answered /free with {response.status_code}. See its log.")

    def forget(self, prompt_ids: Collection[str]) -> None:
        self._request("POST", "/history", BRIEF_SECONDS, json={"delete": list(prompt_ids)})

    def withdraw(self, prompt_ids: Collection[str]) -> None:
        """Waiting ones first, so that none starts after the interrupt. Older servers interrupt whoever is running."""
        self._request("POST", "/queue", BRIEF_SECONDS, json={"delete": list(prompt_ids)})
        for running in self.queue(BRIEF_SECONDS).running.intersection(prompt_ids):
            self._request("POST", "/interrupt", BRIEF_SECONDS, json={"prompt_id": running})


class FilePlace(NamedTuple):
    """Where a node has saved a file, as /view takes it."""

    filename: str
    subfolder: str
    type: str


def saved_by(entry: Mapping[str, Any], node_id: str) -> Iterator[FilePlace]:
    """A node lists its files under a word of its own, such as `images`, `gifs` or `audio`."""
    for listed in ((entry.get("outputs") or {}).get(node_id) or {}).values():
        for file in listed if isinstance(listed, list) else ():
            if isinstance(file, dict) and isinstance(file.get("filename"), str):
                yield FilePlace(file["filename"], str(file.get("subfolder") or ""), str(file.get("type") or "output"))
