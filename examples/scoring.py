"""The two nodes of best_of.json: one scores an image on a worker, the other keeps each prompt's best."""

from typing import Any

import PIL.ImageStat

import flowq


@flowq.node("example.Score", outputs={"score": flowq.single(type=float), "scored": flowq.single()})
def score(image: flowq.Image) -> dict[str, Any]:
    """Score an image by its contrast. An aesthetic model would go here, loaded once with `ctx.model`."""
    contrast = PIL.ImageStat.Stat(image.to_pil().convert("L")).stddev[0]
    return {"score": contrast, "scored": {"image": image, "score": contrast}}


@flowq.stream_node("example.Best", inputs=["scored"], outputs={"output": flowq.aggregate("scored", type=flowq.Image)})
async def best(inputs: flowq.Inputs, outputs: flowq.Outputs) -> None:
    """Keep a prompt's best image. It sees them in seed order, so a tie always goes the same way."""
    winner = None
    async for entry in inputs.stream("scored"):
        if winner is None or entry["score"] > winner["score"]:
            winner = entry
    if winner is not None:
        await outputs.emit("output", winner["image"])
