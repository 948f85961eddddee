"""The node with which the examples score an image, on a worker."""

import PIL.ImageStat

import flowq


@flowq.node("example.Score", outputs={"score": flowq.single()})
def score(image: flowq.Image) -> dict[str, float]:
    """Score an image by its contrast. An aesthetic model would go here, loaded once with `ctx.model`."""
    return {"score": PIL.ImageStat.Stat(image.to_pil().convert("L")).stddev[0]}
