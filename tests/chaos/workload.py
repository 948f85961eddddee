"""The chaos workflow, and what it must give, worked out without flowq."""

from pathlib import Path

import flowq

PACK = Path(__file__).with_name("nodes.py")
ATTEMPTS = 3
SHADES = 16
STREAM = "numbers"


def workflow():
    flow = flowq.Workflow("chaos")
    number = flow.add("flowq.input.Stream", id=STREAM)
    left = flow.add("chaos.Left", id="left", number=number)
    right = flow.add("chaos.Right", id="right", number=number)
    image = flow.add("chaos.Paint", id="paint", left=left, right=right)
    flow.output("pairs", flow.add("chaos.Read", id="read", image=image))
    parts = flow.add("chaos.Negate", id="negate", part=flow.add("chaos.Split", id="split", number=number))
    flow.output("parts", flow.collect(parts))
    flow.output("lefts", flow.collect(left))
    shade = flow.add("chaos.Shade", id="shade", number=number)
    flow.output("swatches", flow.add("chaos.Swatch", id="swatch", shade=shade))
    return flow


def warming_the_cache():
    """After this, the chaos workflow's cached node must never run."""
    flow = flowq.Workflow("warming")
    flow.add("chaos.Swatch", id="swatch", shade=flow.each(range(SHADES)))
    return flow


def always_fails(number):
    return number % 29 == 13


def generations_of(number):
    """How many one item has."""
    return 4 + number % 4 + (0 if always_fails(number) else 3)


class Expected:
    """Of a job that was pushed these numbers. An item's key is its number's position."""

    def __init__(self, numbers, swatches):
        """`swatches` has the hash of each shade's image."""
        self.numbers, items = numbers, list(enumerate(numbers))
        self.failed = [key for key, n in items if always_fails(n)]
        self.pairs = {key: [n * 3, n * 5 + 1] for key, n in items if not always_fails(n)}
        self.swatches = [swatches[n % SHADES] for n in numbers]
        self.outputs = [
            ("lefts", [], [n * 3 for n in numbers]),
            *(("pairs", [key], pair) for key, pair in self.pairs.items()),
            *(("parts", [key], [-(n * 10 + part) for part in range(n % 4)]) for key, n in items),
            *(("swatches", [key], sha256) for key, sha256 in enumerate(self.swatches)),
        ]
        self.generations = {node: [[key] for key, _ in items] for node in ("left", "split", "shade", "swatch")}
        self.generations |= {node: [[key] for key in self.pairs] for node in ("right", "paint", "read")}
        self.generations["negate"] = [[key, part] for key, n in items for part in range(n % 4)]
        self.invocations = sum(map(len, self.generations.values())) + len(self.failed)
