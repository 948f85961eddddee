"""A stand-in for a ComfyUI server, with the habits of version 0.3.64 that trip up clients.

It validates and runs API-format graphs. In place of diffusion it paints the flat colour that `expected` gives for
the prompt and seed, or mirrors the input image.
"""

import asyncio
import hashlib
import io
import json
import math
import socket
import threading
import uuid
from contextlib import contextmanager, suppress
from email import message_from_bytes

import PIL.Image
import PIL.PngImagePlugin
import uvicorn
from fastapi import FastAPI, Request, WebSocket, WebSocketDisconnect
from fastapi.responses import JSONResponse, PlainTextResponse, Response

CLASSES = {
    "CheckpointLoaderSimple", "CLIPTextEncode", "EmptyLatentImage", "KSampler", "KSamplerAdvanced", "LoadImage",
    "PreviewImage", "SaveImage", "VAEDecode", "VAEEncode",
}  # fmt: skip
OUTPUTS = ("SaveImage", "PreviewImage")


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


def expected(prompt, seed):
    return tuple(hashlib.sha256(ascii((prompt, seed)).encode()).digest()[:3])


def _fault(kind, message, details="", **extra):
    return {"type": kind, "message": message, "details": details, "extra_info": extra}


def _upstream(graph, node_id):
    links = [value[0] for value in graph[node_id]["inputs"].values() if isinstance(value, list)]
    return {node_id}.union(*(_upstream(graph, link) for link in links))


class StandIn:
    def __init__(self, checkpoints=("ink.safetensors", "oil.safetensors"), websocket=True):
        self.checkpoints, self.websocket = checkpoints, websocket
        self.pending, self.running, self.history = [], [], {}
        self.files, self.uploads, self.cache, self.sockets = {}, {}, {}, {}
        self.ran, self.interrupted = [], []
        self.allowance = math.inf
        """Once it has run this many prompts, the next stays at its first step."""
        self.app = FastAPI()
        self.app.post("/prompt")(self._prompt)
        self.app.post("/queue")(self._delete)
        self.app.post("/interrupt")(self._interrupt)
        self.app.post("/upload/image")(self._upload)
        self.app.get("/queue")(self._queue)
        self.app.get("/history/{prompt_id}")(self._history)
        self.app.get("/view")(self._view)
        self.app.websocket("/ws")(self._socket)
        self._runner = None

    def restart(self):
        self.pending, self.running, self.history = [], [], {}

    def _node_errors(self, node):
        inputs, lists = node["inputs"], {"ckpt_name": self.checkpoints, "sampler_name": ("euler", "dpmpp_2m")}
        errors = [
            _fault(
                "value_not_in_list", "Value not in list", f"{name}: '{inputs[name]}' not in {known}", input_name=name
            )
            for name, known in lists.items()
            if name in inputs and inputs[name] not in known
        ]
        if inputs.get("width", 16) < 16:
            errors.append(_fault("value_smaller_than_min", "Value smaller than min of 16", "width", input_name="width"))
        return errors

    async def _prompt(self, request: Request):
        try:
            body = await request.json()
            graph = body["prompt"]
            unknown = [each["class_type"] for each in graph.values() if each["class_type"] not in CLASSES]
        except (ValueError, TypeError, KeyError):
            return PlainTextResponse("500 Internal Server Error", 500)
        if unknown:
            error = _fault("invalid_prompt", f"Cannot execute because node {unknown[0]} does not exist.")
            return JSONResponse({"error": error, "node_errors": {}}, 400)
        errors = {
            node_id: {"errors": found, "class_type": each["class_type"]}
            for node_id, each in graph.items()
            if (found := self._node_errors(each))
        }
        outputs = [key for key, each in graph.items() if each["class_type"] in OUTPUTS]
        if not (sound := [key for key in outputs if _upstream(graph, key).isdisjoint(errors)]):
            error = _fault("prompt_outputs_failed_validation", "Prompt outputs failed validation")
            return JSONResponse({"error": error, "node_errors": errors}, 400)
        prompt_id = body.get("prompt_id") or str(uuid.uuid4())
        self.pending.append([len(self.ran), prompt_id, graph, {"client_id": body.get("client_id")}, sound])
        if self._runner is None or self._runner.done():
            self._runner = asyncio.create_task(self._work())
        return {"prompt_id": prompt_id, "number": len(self.ran), "node_errors": errors}

    async def _work(self):
        while self.pending:
            self.running = [entry := self.pending.pop(0)]
            await self._execute(*entry[1:])
            self.running = []

    async def _execute(self, prompt_id, graph, extra, outputs):
        async def send(kind, **data):
            with suppress(KeyError, RuntimeError, WebSocketDisconnect):
                client = self.sockets[extra["client_id"]]
                event = {"type": kind, "data": data | {"prompt_id": prompt_id}}
                await (client.send_bytes(kind) if isinstance(kind, bytes) else client.send_json(event))

        await send("execution_start")
        await send("crystools.monitor", cpu=3)
        await send("progress", value=1, max=4)
        PIL.Image.new("RGB", (8, 8)).save(preview := io.BytesIO(), "jpeg")
        await send((1).to_bytes(4) + (1).to_bytes(4) + preview.getvalue())
        while len(self.ran) >= self.allowance and self.running and prompt_id not in self.interrupted:
            await asyncio.sleep(0.005)
        if not self.running:
            return
        made, ending = {}, ["execution_success", {}]
        if prompt_id in self.interrupted:
            ending = ["execution_interrupted", {}]
        elif any(each["inputs"].get("text") == "explode" for each in graph.values()):
            place = {"node_id": "sample", "node_type": "KSampler"}
            ending = ["execution_error", {**place, "exception_type": "RuntimeError", "exception_message": "boom\n"}]
        else:
            await send("progress", value=4, max=4)
            made = {key: self._save(graph, key) for key in outputs}
            self.ran.append(graph)
        await send(ending[0], **ending[1])
        await asyncio.sleep(0.02)  # The ending is announced before the history has it.
        status = {"status_str": "success" if made else "error", "completed": bool(made), "messages": [ending]}
        self.history[prompt_id] = {"outputs": made, "status": status}
        await send("executing", node=None)

    def _save(self, graph, output):
        if (key := json.dumps([graph, output], sort_keys=True)) in self.cache:
            return self.cache[key]  # Even if the file is gone.
        inputs = {name: value for each in graph.values() for name, value in each["inputs"].items()}
        if "image" in inputs:
            picture = PIL.Image.open(io.BytesIO(self.uploads[inputs["image"]])).transpose(PIL.Image.FLIP_LEFT_RIGHT)
        else:
            seed = inputs.get("seed", inputs.get("noise_seed"))
            colour = expected(graph[inputs["positive"][0]]["inputs"]["text"], seed)
            picture = PIL.Image.new("RGB", (inputs["width"], inputs["height"]), colour)
        chunks = PIL.PngImagePlugin.PngInfo()
        chunks.add_text("prompt", json.dumps(graph))
        picture.save(file := io.BytesIO(), "png", pnginfo=chunks)
        subfolder, _, prefix = graph[output]["inputs"].get("filename_prefix", "temp").rpartition("/")
        name = next(n for k in range(1, 10**5) if (subfolder, n := f"{prefix}_{k:05}_.png") not in self.files)
        self.files[subfolder, name] = file.getvalue()
        self.cache[key] = {"images": [{"filename": name, "subfolder": subfolder, "type": "output"}]}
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

    async def _view(self, filename: str, subfolder: str = ""):
        return Response(self.files[subfolder, filename]) if (subfolder, filename) in self.files else Response(None, 404)

    async def _upload(self, request: Request):
        form = message_from_bytes(
            f"Content-Type: {request.headers['content-type']}\n\n".encode() + await request.body()
        )
        parts = {part.get_param("name", header="content-disposition"): part for part in form.get_payload()}
        subfolder, data = parts["subfolder"].get_payload(), parts["image"].get_payload(decode=True)
        name = parts["image"].get_filename()
        if self.uploads.get(f"{subfolder}/{name}", data) != data:
            name = name.replace(".png", " (1).png")
        self.uploads[f"{subfolder}/{name}"] = data
        return {"name": name, "subfolder": subfolder, "type": "input"}

    async def _socket(self, client: WebSocket, clientId: str):
        if not self.websocket:
            return await client.close()
        await client.accept()
        self.sockets[clientId] = client
        with suppress(WebSocketDisconnect):
            await client.send_json({"type": "status", "data": {"sid": clientId}})
            await client.receive_text()
        return None


@contextmanager
def comfyui(**options):
    """A running StandIn, with its `url`, and `stop` for a test that wants it gone early."""
    stand_in = StandIn(**options)
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        stand_in.url = f"http://127.0.0.1:{listener.getsockname()[1]}"
        server = uvicorn.Server(
            uvicorn.Config(stand_in.app, log_config=None, lifespan="off", timeout_graceful_shutdown=1)
        )
        thread = threading.Thread(target=server.run, args=([listener],), daemon=True)
        thread.start()

        def stop():
            server.should_exit = True
            thread.join()

        stand_in.stop = stop
        try:
            yield stand_in
        finally:
            stop()
