"""Calls the generator nodes in this process as a slot would, in batches of a test's choosing."""

from PIL import ImageChops

from simulator import MemoryRuntime, make_tester


class Bench(MemoryRuntime):
    def batch(self, items, node="TextToImage", **shared):
        """One batched call, for up to eight items that agree. Each of `items` holds one invocation's own inputs."""
        return make_tester(self, f"nodetool.image.{node}", id="draw").call_each(items, **shared)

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
