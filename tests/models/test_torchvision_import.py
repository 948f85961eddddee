import subprocess
import sys

from tiny_pipeline import needs_diffusers

SCRIPT = """
import flowq_worker, torch
from torchvision.transforms.v2 import functional
print(tuple(functional.resize(torch.zeros(3, 8, 8), [4, 4]).shape))
"""


@needs_diffusers
def test_a_worker_can_resize_with_torchvision_whatever_the_build_of_torch():
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert done.stdout == "(3, 4, 4)\n", done.stderr
