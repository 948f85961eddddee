"""Lets torchvision be imported beside a build of torch that it was not compiled for, such as the CPU's.

transformers imports torchvision wherever it is installed, so one that cannot be imported stops every model. Its
compiled operators do not load then, which it tolerates, except that it describes two of them without looking.
Image processors use none of them, so it is enough to declare those two. Calling one still raises.
"""

import sys


class _DeclareOperators:
    """An import finder that finds nothing. It waits for the moment between loading the operators and using them."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> None:
        if name == "torchvision._meta_registrations":
            import torch

            for operator in ("nms", "qnms"):
                if not hasattr(torch.ops.torchvision, operator):
                    schema = "(Tensor dets, Tensor scores, float iou_threshold) -> Tensor"
                    torch.library.define(f"torchvision::{operator}", schema)


def tolerate_other_build() -> None:
    """Call it before torchvision is imported. It imports nothing itself."""
    if not any(isinstance(finder, _DeclareOperators) for finder in sys.meta_path):
        sys.meta_path.insert(0, _DeclareOperators())
