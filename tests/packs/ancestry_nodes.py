"""Users' nodes that make images from images, and say nothing of where they came from."""

from collections.abc import Iterator

import PIL.Image
import PIL.ImageOps

import flowq


def inverted(image):
    return PIL.ImageOps.invert(image.to_pil())


@flowq.node("kin.Invert")
def invert(image: PIL.Image.Image) -> PIL.Image.Image:
    return PIL.ImageOps.invert(image)


@flowq.node("kin.Cached", cache=True, autosave=True)
def cached(image: flowq.Image) -> flowq.Image:
    return flowq.Image.from_pil(inverted(image), "jpeg", metadata={"filter": "invert"})


@flowq.node("kin.Batched", batch=flowq.batch(4, over=["image"]))
def batched(image: list[flowq.Image]) -> list[flowq.Image]:
    return [flowq.Image.from_pil(inverted(one)) for one in image]


@flowq.node("kin.Turns", autosave=True)
def turns(image: PIL.Image.Image) -> Iterator[PIL.Image.Image]:
    yield from (image.rotate(90), image.rotate(180))


@flowq.node("kin.Blend")
def blend(images: list[PIL.Image.Image], logo: PIL.Image.Image | None = None) -> dict:
    return {"blended": PIL.Image.blend(images[0], images[-1], 0.5).rotate(45)}


@flowq.node("kin.Each")
def each(images: list[flowq.Image]) -> list[flowq.Image]:
    """The last as it is, the first with its metadata, and one with nothing."""
    labelled = flowq.Image.from_pil(inverted(images[0]), metadata=images[0].metadata)
    return [images[-1], labelled, flowq.Image.from_pil(inverted(images[1]))]


@flowq.node("kin.Redraw")
def redraw(image: flowq.Image) -> flowq.Image:
    return flowq.Image.from_pil(inverted(image), metadata={"prompt": "its own"})


@flowq.node("kin.Seen")
def seen(image: flowq.Image) -> list[str]:
    return sorted(image.metadata)


@flowq.stream_node("kin.Forward", inputs=["image"], outputs={"output": flowq.forward("image")})
async def forward(inputs, outputs):
    for envelope in [envelope async for envelope in inputs.envelopes("image")]:
        await outputs.forward("output", envelope, inverted(envelope.value))


@flowq.stream_node("kin.Emit", inputs=["image"], outputs={"output": flowq.iteration()})
async def emit(inputs, outputs):
    async for image in inputs.stream("image"):
        await outputs.emit("output", inverted(image))


@flowq.stream_node("kin.Late", inputs=["image"], outputs={"output": flowq.iteration()})
async def late(inputs, outputs, labelled: bool = False):
    """Each image comes out only when the next has been read."""
    held = None
    async for image in inputs.stream("image"):
        if held:
            await outputs.emit(
                "output", flowq.Image.from_pil(inverted(held), metadata=held.metadata if labelled else {})
            )
        held = image
