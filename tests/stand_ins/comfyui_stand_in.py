"""A stand-in for a ComfyUI server, with the habits of version 0.27.0 that trip up clients.

It validates and runs API-format graphs, of the nodes in comfyui_stand_in_nodes.py. Some prompts go wrong: those in
`RAISES`, "oom" on a card of under 32 GB, and "crash", which restarts the server.
"""

import asyncio
import io
import json
import math
import socket
import threading
import time
import uuid
from collections import Counter
from contextlib import contextmanager, suppress
from email import message_from_bytes

import PIL.Image
import uvicorn
from fastapi import Depends, FastAPI, Request, WebSocket, WebSocketDisconnect
from fastapi.responses import JSONResponse, PlainTextResponse, Response

from comfyui_stand_in_nodes import OUTPUTS, describe, expected, files_of

__all__ = ["StandIn", "comfyui", "expected", "node", "text_to_image"]

RAISES = {
    "explode": ("RuntimeError", "boom\n"),
    "oom": ("torch.OutOfMemoryError", "Allocation on device\nA tip for the user."),
    "bad card": ("torch.AcceleratorError", "CUDA error: an illegal memory access was encountered\n"),
    "full disk": ("OSError", "[Errno 28] No space left on device\n"),
}


def node(class_type, **inputs):
    return {"class_type": class_type, "inputs": inputs}


def text_to_image(checkpoint="ink.safetensors"):
    """The negative's node comes first, so that nothing passes by going in order."""
    links = {"model": ["load", 0], "positive": ["wanted", 0], "negative": ["unwanted", 0], "latent_image": ["size", 0]}
    return {
        "load": node("CheckpointLoaderSimple", ckpt_name=checkpoint),
        "unwanted": node("CLIPTextEncode", text="smudges", clip=["load", 1]),
        "wanted": node("CLIPTextEncode", text="a heron", clip=["load", 1]),
        "size": node("EmptyLatentImage", width=48, height=32, batch_size=4),
        "sample": node("KSampler", seed=5, steps=4, cfg=6, sampler_name="euler", denoise=1, **links),
        "decode": node("VAEDecode", samples=["sample", 0], vae=["load", 2]),
        "save": node("SaveImage", filename_prefix="heron", images=["decode", 0]),
    }


def _fault(kind, message, details="", **extra):
    return {"type": kind, "message": message, "details": details, "extra_info": extra}


def _upstream(graph, node_id):
    links = [value[0] for value in graph[node_id]["inputs"].values() if isinstance(value, list)]
    return {node_id}.union(*(_upstream(graph, link) for link in links))


class StandIn:
    """With `legacy`, it words a refusal as 0.3.64 does, and chooses each prompt's id itself as still older ones do."""

    def __init__(self, **options):
        self.port, self._runner, self._thread, self.sockets = 0, None, None, {}
        self.reset(**options)
        self.app = FastAPI(dependencies=[Depends(self._thawed)])
        self.app.post("/prompt")(self._prompt)
        self.app.post("/queue")(self._delete)
        self.app.post("/interrupt")(self._interrupt)
        self.app.post("/free")(self._free)
        self.app.post("/upload/image")(self._upload)
        self.app.post("/history")(self._forget)
        self.app.get("/queue")(self._queue)
        self.app.get("/history/{prompt_id}")(self._history)
        self.app.get("/view")(self._view)
        self.app.get("/object_info")(self._nodes)
        self.app.get("/experiment/models/{folder}")(self._model_files)
        self.app.get("/system_stats")(self._stats)
        self.app.websocket("/ws")(self._socket)

    def reset(
        self,
        checkpoints=("ink.safetensors", "oil.safetensors"),
        websocket=True,
        loras=(),
        vram_gb=24,
        legacy=False,
        step_seconds=0.0,
    ):
        """As new, for the next test."""
        self.restart()
        self.checkpoints, self.websocket, self.loras, self.vram_gb = checkpoints, websocket, loras, vram_gb
        self.legacy, self.step_seconds, self.padding, self.modified = legacy, step_seconds, b"", 1.7e9
        self.files, self.uploads, self._prompts_of_files, self._counters = {}, {}, {}, Counter()
        self.ran, self.interrupted, self.is_frozen = [], [], False
        self.log = []
        """In order: ("queued", prompt), ("fetched", prompt), ("uploaded", name) and ("freed", what)."""
        self.allowance = math.inf
        """Once it has run this many prompts, the next stays at its first step."""

    def start(self):
        """Again on the same port, after `stop`."""
        listener = socket.create_server(("127.0.0.1", self.port))
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.port, self._runner = listener.getsockname()[1], None
        self.url = f"http://127.0.0.1:{self.port}"
        config = uvicorn.Config(self.app, log_config=None, lifespan="off", timeout_graceful_shutdown=1)
        self._server = uvicorn.Server(config)
        self._thread = threading.Thread(target=self._server.run, args=([listener],), daemon=True)
        self._thread.start()

    def stop(self):
        self._server.should_exit, self.is_frozen = True, False
        self._thread.join()
        self.restart()

    def restart(self):
        """In no time. Its files stay."""
        self.pending, self.running, self.history, self.cache = [], [], {}, {}
        self.has_bad_card = self.has_dead_runner = False

    def freeze(self):
        """As SIGSTOP does: it takes connections, and neither answers nor works."""
        self.is_frozen = True

    def thaw(self):
        self.is_frozen = False

    async def _thawed(self):
        while self.is_frozen:
            await asyncio.sleep(0.005)

    async def _free(self, request: Request):
        self.log.append(("freed", await request.json()))
        return Response()

    async def _nodes(self):
        return describe(self.checkpoints, self.loras, self.uploads)

    async def _model_files(self, folder: str):
        names = {"checkpoints": self.checkpoints, "loras": self.loras}.get(folder, ())
        return [{"name": name, "pathIndex": 0, "size": 2 << 30, "modified": self.modified} for name in names]

    async def _stats(self):
        if self.has_bad_card:
            return PlainTextResponse("500 Internal Server Error", 500)
        return {"devices": [{"name": "cuda:0", "type": "cuda", "vram_total": self.vram_gb << 30}]}

    def _node_errors(self, node, described):
        errors = []
        for name, (kind, *more) in described["input"]["required"].items():
            value, options = node["inputs"].get(name, []), more[0] if more else {}
            if isinstance(value, list):
                continue
            if options.get("image_upload"):
                if value not in self.uploads:
                    details = f"{name} - Invalid image file: {value}"
                    errors.append(_fault("custom_validation_failed", "Validation failed", details, input_name=name))
            elif not isinstance(kind, str) and value not in kind:
                details = f"{name}: '{value}' not in {list(kind)}"
                errors.append(_fault("value_not_in_list", "Value not in list", details, input_name=name))
            elif "min" in options and value < options["min"]:
                errors.append(_fault("value_smaller_than_min", "Value smaller than min", name, input_name=name))
        return errors

    def _unknown(self, class_type):
        if self.legacy:
            return _fault("invalid_prompt", f"Cannot execute because node {class_type} does not exist.")
        return _fault("missing_node_type", f"Node '{class_type}' not found.", class_type=class_type)

    async def _prompt(self, request: Request):
        nodes = await self._nodes()
        try:
            body = await request.json()
            graph = body["prompt"]
            unknown = [each["class_type"] for each in graph.values() if each["class_type"] not in nodes]
            prompt_id = str(uuid.uuid4() if self.legacy or "prompt_id" not in body else uuid.UUID(body["prompt_id"]))
        except (ValueError, TypeError, KeyError):
            return PlainTextResponse("500 Internal Server Error", 500)
        if unknown:
            return JSONResponse({"error": self._unknown(unknown[0]), "node_errors": {}}, 400)
        outputs = [key for key, each in graph.items() if each["class_type"] in OUTPUTS]
        errors = {
            node_id: {"errors": found, "class_type": graph[node_id]["class_type"]}
            for node_id in set().union(*(_upstream(graph, key) for key in outputs))
            if (found := self._node_errors(graph[node_id], nodes[graph[node_id]["class_type"]]))
        }
        if not (sound := [key for key in outputs if _upstream(graph, key).isdisjoint(errors)]):
            error = _fault("prompt_outputs_failed_validation", "Prompt outputs failed validation")
            return JSONResponse({"error": error, "node_errors": errors}, 400)
        extra = body.get("extra_data", {}) | {"client_id": body.get("client_id")}
        self.pending.append([len(self.ran), prompt_id, graph, extra, sound])
        self.log.append(("queued", _text_of(graph)))
        if self._runner is None or self._runner.done():
            self._runner = asyncio.create_task(self._work())
        await self._tell_everyone()
        return {"prompt_id": prompt_id, "number": len(self.ran), "node_errors": errors}

    async def _work(self):
        while self.pending and not self.has_dead_runner:
            self.running = [entry := self.pending.pop(0)]
            await self._execute(*entry[1:])
            self.running = []
            await self._tell_everyone()

    async def _tell_everyone(self):
        status = {"exec_info": {"queue_remaining": len(self.pending) + len(self.running)}}
        for client in list(self.sockets.values()):
            with suppress(RuntimeError, WebSocketDisconnect):
                await client.send_json({"type": "status", "data": {"status": status}})

    async def _execute(self, prompt_id, graph, extra, outputs):
        messages, text, history = [], _text_of(graph), self.history  # A restart replaces it.

        async def send(kind, **data):
            data |= {"prompt_id": prompt_id}
            if isinstance(kind, str) and kind.startswith("execution_"):
                messages.append([kind, data := data | {"timestamp": int(time.time() * 1000)}])
            with suppress(KeyError, RuntimeError, WebSocketDisconnect):
                client = self.sockets[extra["client_id"]]
                await (
                    client.send_bytes(kind)
                    if isinstance(kind, bytes)
                    else client.send_json({"type": kind, "data": data})
                )

        if text == "crash":
            return self.restart()
        await send("execution_start")
        await send("crystools.monitor", cpu=3)
        await send("progress", value=1, max=4)
        if extra.get("preview_method"):
            PIL.Image.new("RGB", (8, 8), expected(text, 0)).save(preview := io.BytesIO(), "jpeg")
            await send((1).to_bytes(4) + (1).to_bytes(4) + preview.getvalue())
        steps = sum(each["inputs"].get("steps", 0) for each in graph.values()) if self.step_seconds else 0
        until = time.monotonic() + steps * self.step_seconds
        while self.running and prompt_id not in self.interrupted:
            if len(self.ran) < self.allowance and time.monotonic() >= until and not self.is_frozen:
                break
            await asyncio.sleep(0.005)
        if not self.running:
            return None
        made = {}
        if prompt_id in self.interrupted:
            await send("execution_interrupted")
        elif text in RAISES and not (text == "oom" and self.vram_gb >= 32):
            self.has_bad_card |= text == "bad card"
            error = dict(zip(("exception_type", "exception_message"), RAISES[text], strict=True))
            await send("execution_error", node_id="sample", node_type="KSampler", **error)
        else:
            await send("progress", value=4, max=4)
            made = {key: self._save(graph, key) for key in outputs}
            self.ran.append(graph)
            await send("execution_success")
        await asyncio.sleep(0.002 if self.step_seconds else 0.02)  # The ending is announced before the history has it.
        status = {"status_str": "success" if made else "error", "completed": bool(made), "messages": messages}
        history[prompt_id] = {"outputs": made, "status": status}
        return await send("executing", node=None)

    def _save(self, graph, output):
        if (key := json.dumps([graph, output], sort_keys=True)) in self.cache:
            return self.cache[key]  # Even if the file is gone.
        subfolder, _, prefix = graph[output]["inputs"].get("filename_prefix", "temp").rpartition("/")
        listed = []
        for content, extension in files_of(graph, output, self.uploads, self.padding):
            self._counters[subfolder, prefix] += 1
            place = subfolder, f"{prefix}_{self._counters[subfolder, prefix]:05}_.{extension}"
            self.files[place], self._prompts_of_files[place] = content, _text_of(graph)
            listed.append({"filename": place[1], "subfolder": subfolder, "type": "output"})
        # A video is listed under "images" too.
        self.cache[key] = {"images": listed} | ({} if extension == "png" else {"animated": [True]})
        return self.cache[key]

    async def _queue(self):
        return JSONResponse({"queue_running": self.running, "queue_pending": self.pending})

    async def _delete(self, request: Request):
        unwanted = (await request.json())["delete"]
        self.pending = [entry for entry in self.pending if entry[1] not in unwanted]
        return Response()

    async def _interrupt(self, request: Request):
        wanted = (await request.json()).get("prompt_id")
        self.interrupted += [entry[1] for entry in self.running if wanted in (None, entry[1])]
        return Response()

    async def _history(self, prompt_id: str):
        return {prompt_id: self.history[prompt_id]} if prompt_id in self.history else {}

    async def _forget(self, request: Request):
        for prompt_id in (await request.json())["delete"]:
            self.history.pop(prompt_id, None)
        return Response()

    async def _view(self, filename: str, subfolder: str = ""):
        if (subfolder, filename) not in self.files:
            return Response(None, 404)
        self.log.append(("fetched", self._prompts_of_files[subfolder, filename]))
        return Response(self.files[subfolder, filename])

    async def _upload(self, request: Request):
        head = f"Content-Type: {request.headers['content-type']}\n\n".encode()
        form = message_from_bytes(head + await request.body())
        parts = {part.get_param("name", header="content-disposition"): part for part in form.get_payload()}
        name, data = parts["image"].get_filename(), parts.pop("image").get_payload(decode=True)
        fields = {field: part.get_payload() for field, part in parts.items()}
        subfolder, folder = fields.get("subfolder", ""), fields.get("type", "input")
        if folder == "output" and fields.get("overwrite") == "true":
            self.files[subfolder, name] = data
        else:
            if self.uploads.get(f"{subfolder}/{name}".lstrip("/"), data) != data:
                name = name.replace(".", " (1).")
            self.uploads[f"{subfolder}/{name}".lstrip("/")] = data
            self.log.append(("uploaded", name))
        return {"name": name, "subfolder": subfolder, "type": folder}

    async def _socket(self, client: WebSocket, clientId: str):
        if not self.websocket:
            return await client.close()
        await client.accept()
        self.sockets[clientId] = client
        with suppress(WebSocketDisconnect):
            await client.send_json({"type": "status", "data": {"sid": clientId}})
            await client.receive_text()
        return None


def _text_of(graph):
    """The prompt of its first sampler."""
    links = [each["inputs"]["positive"] for each in graph.values() if "positive" in each["inputs"]]
    return graph[links[0][0]]["inputs"].get("text") if links else None


@contextmanager
def comfyui(**options):
    """A running StandIn, with its `url`."""
    stand_in = StandIn(**options)
    stand_in.start()
    try:
        yield stand_in
    finally:
        stand_in.stop()
