"""A scorer that a test can keep from scoring the best image."""

from pathlib import Path

import flowq


@flowq.node("test.Judge", outputs={"score": flowq.single()}, retries=0)
def judge(image: flowq.Image, away: str) -> dict[str, float]:
    """The last seed is the best, and fails while the file `away` exists."""
    if image.metadata["seed"] and Path(away).exists():
        raise ValueError("The judge is away.")
    return {"score": image.metadata["seed"]}
