"""The chaos workflow, and what it must give, worked out without flowq."""

from pathlib import Path

import flowq

PACK = Path(__file__).with_name("nodes.py")
ATTEMPTS = 3


def workflow(items):
    flow = flowq.Workflow("chaos")
    number = flow.each(range(items))
    left = flow.add("chaos.Left", id="left", number=number)
    right = flow.add("chaos.Right", id="right", number=number)
    image = flow.add("chaos.Paint", id="paint", left=left, right=right)
    flow.output("pairs", flow.add("chaos.Read", id="read", image=image))
    parts = flow.add("chaos.Negate", id="negate", part=flow.add("chaos.Split", id="split", number=number))
    flow.output("parts", flow.collect(parts))
    flow.output("lefts", flow.collect(left))
    return flow


class Expected:
    def __init__(self, items):
        numbers = range(items)
        self.failed = [n for n in numbers if n % 97 == 13]
        self.pairs = {n: [n * 3, n * 5 + 1] for n in numbers if n % 97 != 13}
        self.outputs = [
            {"name": "lefts", "key": [], "value": [n * 3 for n in numbers]},
            *({"name": "pairs", "key": [n], "value": pair} for n, pair in self.pairs.items()),
            *({"name": "parts", "key": [n], "value": [-(n * 10 + p) for p in range(n % 4)]} for n in numbers),
        ]
        self.generations = {node: [[n] for n in numbers] for node in ("left", "split")}
        self.generations |= {node: [[n] for n in self.pairs] for node in ("right", "paint", "read")}
        self.generations["negate"] = [[n, p] for n in numbers for p in range(n % 4)]
        self.invocations = sum(map(len, self.generations.values())) + len(self.failed)
        self.executions = self.invocations + len(self.failed) * (ATTEMPTS - 1)
        """In an undisturbed run."""
