"""What batching gains: TextToImage on a tiny diffusers pipeline, in batches and singly, beside bare diffusers.

Run `python benchmarks/batching.py`, with the diffusers and test extras installed. It times one CPU thread, from a
node's inputs to its encoded files, without a farm. So small a model is nearly all overhead per call: the ratio shows
that flowq passes batches through, and does not foretell the gain of a real model on a GPU.
"""

import argparse
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

sys.path.extend(str(Path(__file__).resolve().parents[1] / "tests" / folder) for folder in ("helpers", "stand_ins"))

import tiny_pipeline
from flowq.sdk.registry import definitions
from image_bench import Bench, distance

STEPS = 4


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--images", type=int, default=32)
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    size = definitions["nodetool.image.TextToImage"].descriptor.batch.size
    items = [{"prompt": f"picture {number}", "seed": number} for number in range(options.images)]

    import torch

    with tempfile.TemporaryDirectory() as folder:
        bench, pipeline = Bench(), tiny_pipeline.loaded(tiny_pipeline.saved(folder))

        def through_flowq(batch: list[dict]) -> list:
            return bench.batch(batch, model=folder, num_inference_steps=STEPS)

        def bare(batch: list[dict]) -> list:
            generators = [torch.Generator("cpu").manual_seed(item["seed"]) for item in batch]
            return pipeline([item["prompt"] for item in batch], generator=generators, num_inference_steps=STEPS).images

        ways: dict[str, Callable[[list[dict]], list]] = {"flowq": through_flowq, "diffusers": bare}
        seconds: dict[tuple[str, int], list[float]] = {(name, each): [] for name in ways for each in (1, size)}
        images = {}
        for _ in range(1 + options.rounds):  # Interleaved, so that a busy spell slows all alike. The first warms up.
            for name, each in seconds:
                began = time.process_time()
                images[name, each] = [
                    image for start in range(0, len(items), each) for image in ways[name](items[start : start + each])
                ]
                seconds[name, each].append(time.process_time() - began)

    print(f"{options.images} images of 64x64, {STEPS} steps; CPU time, median of {options.rounds} rounds")
    for name in ways:
        single, batched = (statistics.median(seconds[name, each][1:]) * 1000 / len(items) for each in (1, size))
        print(
            f"{name:10} singly {single:5.1f} ms   in batches of {size} {batched:5.1f} ms   gain {single / batched:.2f}x"
        )
    worst = max(map(distance, images["flowq", size], images["diffusers", 1]))
    print(f"Largest difference between flowq's batched images and diffusers' single ones: {worst}/255")


if __name__ == "__main__":
    main()
