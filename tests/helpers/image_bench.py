"""Calls the generator nodes in this process as a slot would, in batches of a test's choosing."""

from PIL import ImageChops

from flowq.sdk.calling import call_batch
from flowq.sdk.context import Context
from flowq.sdk.conversion import from_plain, to_plain
from flowq.sdk.registry import definitions
from simulator import MemoryRuntime


class Bench(MemoryRuntime):
    def batch(self, items, node="TextToImage", **shared):
        """One batched call. Each of `items` holds one invocation's own inputs."""
        inputs = [to_plain(shared | item, self.blobs) for item in items]
        contexts = [Context(self, "job", 0, "draw", (token,), None, 1) for token in range(len(items))]
        frames = call_batch(definitions[f"nodetool.image.{node}"], inputs, contexts, self.blobs)
        return [from_plain(frame["output"], self.blobs) for frame in frames]

    def draw(self, **inputs):
        return self.batch([{}], **inputs)[0]

    def redraw(self, image, **inputs):
        return self.batch([{"image": image}], "ImageToImage", **inputs)[0]

    def sent(self, kind):
        return [event for event in self.events if event["type"] == kind]


def distance(first, second):
    """The largest difference between two pictures in any channel of any pixel, out of 255."""
    first, second = (each.to_pil() if hasattr(each, "to_pil") else each for each in (first, second))
    assert first.size == second.size
    return max(high for _, high in ImageChops.difference(first.convert("RGB"), second.convert("RGB")).getextrema())
