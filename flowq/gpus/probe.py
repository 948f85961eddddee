"""Prints what torch makes of the visible cards, as a line of JSON.

It is a process of its own, since torch is large, and a broken installation can crash whatever imports it.
"""

import json
from typing import TypedDict

from flowq.protocol.errors import describe


class TorchReport(TypedDict, total=False):
    version: str
    cuda: str | None
    """The CUDA that it was built for."""
    architectures: list[str]
    capabilities: list[int]
    """Of each card, as in 86 for 8.6."""
    error: str


def main() -> None:
    report = TorchReport()
    try:
        import torch

        report["version"], report["cuda"] = str(torch.__version__), torch.version.cuda
        if report["cuda"]:
            # Not `is_available`, which hides the reason, and may be set to ask only NVML.
            torch.cuda.init()  # type: ignore[no-untyped-call,unused-ignore]
            found = map(torch.cuda.get_device_capability, range(torch.cuda.device_count()))
            report["capabilities"] = [10 * major + minor for major, minor in found]
            report["architectures"] = torch.cuda.get_arch_list()
    except Exception as error:
        report["error"] = describe(error)
    print(f"\n{json.dumps(report)}", flush=True)


if __name__ == "__main__":
    main()
