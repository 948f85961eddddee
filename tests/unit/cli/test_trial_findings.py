"""How `flowq doctor --model` words a trial."""

from types import SimpleNamespace

import pytest

from flowq.cli.reports.trials import _finding
from flowq.protocol.farm import SlotView

MEASURED = dict.fromkeys(("steps", "compile_seconds", "peak_bytes", "plan"))
MEASURED |= {"width": 64, "height": 32, "load_seconds": 0.0, "download_seconds": 0, "image_seconds": 2, "notes": []}


@pytest.mark.parametrize(
    ("tags", "text"),
    [
        ([], "a-0 (cpu): loaded in 0.0 s, 2.00 s an image at 64x32."),
        (["comfyui"], "a-0 (a ComfyUI server, tagged comfyui): 2.00 s an image at 64x32."),
    ],
)
def test_a_model_that_a_server_draws_is_not_said_to_have_run_on_the_slots_cpu(tags, text):
    slot = SlotView(name="a-0", state="idle", device="cpu", tags=tags)
    assert _finding(SimpleNamespace(slot=slot, alike=1, measurement=MEASURED), tags).text == text
