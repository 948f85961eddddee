"""The shell blocks of docs/reference/deployment.md's guide, each with the machine that its first line names."""

import re
from typing import NamedTuple

from checkout import CHECKOUT

_MACHINES = {"laptop": ["laptop"], "control": ["control"], "each GPU host": ["gpu1", "gpu2"]}


class Step(NamedTuple):
    machines: list[str]
    script: str
    stays: bool


def steps():
    """Without the first, which installs flowq."""
    guide = (CHECKOUT / "docs/reference/deployment.md").read_text().partition("\n### 2.")[2].partition("\n## ")[0]
    blocks = [block.partition("\n") for block in re.findall(r"```sh\n(.*?)```", guide, re.DOTALL)]
    return [Step(_MACHINES[head[2:].split(",")[0]], script, "leave it running" in head) for head, _, script in blocks]
