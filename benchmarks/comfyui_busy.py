"""How busy flowq keeps a ComfyUI server at 1024x1024, beside a client that queues the same prompts all at once.

The server is busy while its queue holds a prompt, as it tells every socket. Without --url it is the tests' stand-in,
at 0.8 s an image. With it, give --workflow too, and a server that nobody else is using.
"""

import argparse
import csv
import json
import os
import tempfile
import threading
import time
import uuid
from contextlib import ExitStack, contextmanager
from itertools import pairwise
from pathlib import Path

import httpx
import rig
from websockets.sync.client import connect

from comfyui_stand_in import comfyui, text_to_image
from farms import LiveFarm
from flowq.nodes.generation.comfyui.binding.writing import bind
from flowq.nodes.generation.models import resolve_model
from flowq.pinning.files import LocalFiles

MODEL = "comfyui:workflow.json"
SIDE = 1024
TARGET = 0.97


@contextmanager
def queue_lengths(url):
    """A list that gains (time, length) whenever the server's queue changes."""
    lengths = []

    def listen():
        for message in socket:
            if isinstance(message, str) and (status := json.loads(message)["data"].get("status")):
                lengths.append((time.monotonic(), status["exec_info"]["queue_remaining"]))

    with connect(f"{url.replace('http', 'ws', 1)}/ws?clientId={uuid.uuid4().hex}", proxy=None) as socket:
        threading.Thread(target=listen, daemon=True).start()
        yield lengths


def busy_and_whole(lengths):
    """In seconds, from the first prompt's arrival to the last one's end."""
    spans = [(began, ended) for (began, length), (ended, _) in pairwise(lengths) if length]
    return sum(ended - began for began, ended in spans), spans[-1][1] - spans[0][0]


def rows_of(images, steps, differing):
    """Each is a prompt, its steps and its guidance."""
    for number in range(images):
        own = (round(steps * (0.5 + number * 3 % 5 / 4)), 2 + number / 20) if differing else (steps, 6)
        yield f"heron {uuid.uuid4().hex}", *own


def graph_of(model, prompt, steps, guidance):
    settings = {"prompt": prompt, "seed": 0, "num_inference_steps": steps, "guidance_scale": guidance}
    return bind({"model": model, "width": SIDE, "height": SIDE, **settings}).graph


def all_at_once(url, graphs):
    """The seconds that it takes, with nothing fetched."""
    with httpx.Client(base_url=url, trust_env=False, timeout=60) as http:
        began = time.monotonic()
        ids = [http.post("/prompt", json={"prompt": graph}).json()["prompt_id"] for graph in graphs]
        while not http.get(f"/history/{ids[-1]}").json():
            time.sleep(0.05)
        seconds = time.monotonic() - began
        http.post("/history", json={"delete": ids})
    return seconds


def compare(farm, url, images, steps, differing):
    name = "differing" if differing else "equal"
    rows = list(rows_of(images, steps, differing))
    with (farm.folder / f"{name}.csv").open("w", newline="") as file:
        csv.writer(file).writerows([("prompt", "steps", "guidance"), *rows])
    graphs = [graph_of(resolve_model(MODEL, LocalFiles(farm.folder)), *row) for row in rows]
    all_at_once(url, graphs[-1:])  # So that neither pays for loading the checkpoint.
    peer = all_at_once(url, graphs)
    with queue_lengths(url) as lengths:
        farm.flowq("generate", f"{name}.csv", "--model", MODEL, "--size", f"{SIDE}x{SIDE}", "--out", name)
    busy, whole = busy_and_whole(lengths)
    return rig.row(
        f"ComfyUI at {SIDE}x{SIDE}, {images} {name} rows",
        f"{whole:.1f} s, {busy / whole:.1%} busy",
        f"{peer:.1f} s with all queued at once",
        f"{whole / peer:.2f}x",
        f"at least {TARGET:.0%} busy",
        busy / whole >= TARGET,
    )


def measure(url=None, workflow=None, images=40, steps=8):
    with ExitStack() as stack:
        if url is None:
            server = stack.enter_context(comfyui(step_seconds=0.8 / steps))
            url, server.padding = server.url, os.urandom(1_500_000)
        farm = LiveFarm(stack.enter_context(tempfile.TemporaryDirectory(prefix="flowq-bench-")), None, [])
        stack.callback(farm.close)
        (farm.folder / "workflow.json").write_text(workflow.read_text() if workflow else json.dumps(text_to_image()))
        farm.coordinator()
        farm.worker("--comfyui", url, slots=0)
        farm.wait_for_slots(1)
        return [compare(farm, url, images, steps, differing) for differing in (False, True)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--url", help="such as http://127.0.0.1:8188")
    parser.add_argument("--workflow", type=Path, help="a text-to-image workflow, in the API's format")
    parser.add_argument("--images", type=int, default=40)
    parser.add_argument(
        "--steps", type=int, default=8, help="of equal rows; the others have half to half as many again"
    )
    given = parser.parse_args()
    if given.url and not given.workflow:
        parser.error("--url needs a --workflow that its server can run")
    rig.show(measure(**vars(given)))
