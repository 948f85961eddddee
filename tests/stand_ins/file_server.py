"""An engine whose "server" is a JSON file that a test edits, for what slots do with any server.

The file has `up`, `checkpoints`, `vram_gb` and `styles`, which its inventory does not list. A prompt is a checkpoint,
a number and perhaps a word that makes it go wrong.
"""

import json
import os
import time
from pathlib import Path

import PIL.Image

import flowq
from flowq.protocol.errors import ServerAway, ServerLacks, ServerOutOfMemory
from flowq.protocol.servers import Inventory, Need
from flowq.sdk.batches import blame, keep
from flowq.sdk.engines.servers import ServerNeeds


class FileServer:
    def __init__(self, path):
        self.path = Path(path)

    def set(self, **changes):
        (partial := self.path.with_suffix(f".{os.getpid()}")).write_text(json.dumps(self.state | changes))
        partial.replace(self.path)

    @property
    def state(self):
        return json.loads(self.path.read_text()) if self.path.exists() else {}

    @property
    def drawn(self):
        log = self.path.with_suffix(".drawn")
        return log.read_text().splitlines() if log.exists() else []

    def check(self):
        if not (state := self.state).get("up") or time.time() < state.get("back_at", 0):
            raise ServerAway(f"The server {self.path.stem} does not answer.")

    def inventory(self):
        loras = [f"lora-{number}" for number in range(5000)]
        return Inventory({"checkpoint": self.state["checkpoints"], "LoRA": loras}, self.state["vram_gb"])

    def draw(self, prompt):
        word = prompt.split()[-1]
        while word == "slow" and self.state.get("holds"):
            time.sleep(0.01)
            self.check()
        while word == "hang" and self.state.get("holds"):
            self.set(up=False)
            time.sleep(0.05)
        if word == "crash":
            self.set(back_at=time.time() + 0.1)
            self.check()
        if word == "huge" and self.state["vram_gb"] < 40:
            raise ServerOutOfMemory("It ran out of memory.")
        if word == "styled" and not self.state.get("styles"):
            raise ServerLacks("It has no such style.", [Need("style", "ink")])
        if word == "bad":
            raise ValueError("A node failed.")
        with self.path.with_suffix(".drawn").open("a") as log:
            print(prompt, file=log)
        return PIL.Image.new("RGB", (8, 8))


class FileEngine(flowq.Engine):
    def __init__(self, server):
        self._server = server

    def defaults(self, model, options):
        return flowq.ModelDefaults("none", 8, 8)

    def generate(self, requests, ctx):
        for request, member in zip(requests, ctx.members, strict=True):
            self._server.check()
            try:
                yield self._server.draw(request.prompt)
            except Exception:
                blame(member)
                raise


class FilePlugin(flowq.EnginePlugin):
    name = "filed"
    tags = ("filed",)

    def needs(self, inputs):
        checkpoint = inputs["prompt"].split()[0]
        return ServerNeeds(frozenset({Need("checkpoint", checkpoint), Need("LoRA", "lora-7")}), checkpoint)

    def server(self):
        return FileServer(os.environ["FILE_SERVER"])

    def load(self, model, device, wanted, options):
        return FileEngine(self.server())


@flowq.node("fronting.Lengths", batch=flowq.batch(8, over=["text"]), retries=0)
def lengths(text: list[str], log: str, blames: bool, ctx: flowq.Context) -> list[int]:
    for member, each in zip(ctx.members, text, strict=True):
        with Path(log).open("a") as file:
            print(each, len(text), file=file)
        if each == "bad":
            blames and blame(member)
            raise ValueError("It is bad.")
        keep(member, len(each))
    return list(map(len, text))


def install(folder):
    """Returns the PYTHONPATH with which flowq finds it."""
    (record := folder / "filed-1.dist-info").mkdir(parents=True)
    (record / "METADATA").write_text("Metadata-Version: 2.1\nName: filed\nVersion: 1\n")
    (record / "entry_points.txt").write_text("[flowq.engines]\nfiled = file_server:FilePlugin\n")
    return os.pathsep.join(filter(None, [str(folder), str(Path(__file__).parent), os.environ.get("PYTHONPATH")]))
