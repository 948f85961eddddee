"""`--gpus-per-slot` and `--device`. NVML is a stand-in; torch is real wherever it is asked."""

import json
import sys

import pytest

from fake_nvml import pynvml
from flowq.gpus import devices
from flowq.protocol.errors import FlowqError
from flowq.protocol.workers import WorkerSetup
from flowq_worker.host.layout import plan_slots
from tiny_pipeline import needs_diffusers

CARDS = [["NVIDIA GeForce RTX 4090", 24564]] * 3 + [["NVIDIA GeForce RTX 3090", 24576]]


@pytest.fixture
def plan(monkeypatch):
    monkeypatch.setitem(sys.modules, "pynvml", pynvml)
    monkeypatch.setenv("FAKE_GPUS", json.dumps(CARDS))
    for variable in ("CUDA_VISIBLE_DEVICES", "HIP_VISIBLE_DEVICES"):
        monkeypatch.delenv(variable, raising=False)
    return lambda **options: plan_slots(WorkerSetup("redis://", "blobs", "test", **options))


def test_cards_that_share_a_slot_add_their_memory_and_keep_their_common_tags(plan):
    assert [(s.vram_gb, s.tags, pins["CUDA_VISIBLE_DEVICES"]) for s, pins in plan(gpus_per_slot=2)] == [
        (48, ["4090", "gpu", "nvidia-geforce-rtx-4090"], "GPU-00-fake,GPU-11-fake"),
        (48, ["gpu"], "GPU-22-fake,GPU-33-fake"),
    ]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gpus_per_slot": 3}, "has 4 cards. Choose a multiple of 3"),
        ({"gpus_per_slot": 2, "slots": 2}, "has 0 cards"),
        ({"gpus": ["0"], "devices": ["mps"]}, "Give one of them"),
    ],
)
def test_options_that_would_leave_a_card_or_a_setting_unused_are_refused(plan, options, message):
    with pytest.raises(FlowqError, match=message):
        plan(**options)


@pytest.mark.parametrize(
    ("name", "environment", "pinned"),
    [
        ("mps", {}, ("mps", {})),
        ("MIG-1a2b", {}, ("cuda", {"CUDA_VISIBLE_DEVICES": "MIG-1a2b"})),
        ("cuda:2", {}, ("cuda", {"CUDA_VISIBLE_DEVICES": "2"})),
        ("cuda:1", {"HIP_VISIBLE_DEVICES": "4,6"}, ("cuda", {"HIP_VISIBLE_DEVICES": "6"})),
    ],
)
def test_a_slot_sees_only_the_card_that_it_is_given(plan, monkeypatch, name, environment, pinned):
    for variable, value in environment.items():
        monkeypatch.setenv(variable, value)
    assert devices._pinned(name) == pinned


@needs_diffusers
def test_a_device_gets_a_slot_for_gpu_work_only_if_torch_can_use_it(plan):
    [(setup, _)] = plan(devices=["cpu"])
    assert (setup.device, setup.tags, setup.vram_gb > 0) == ("cpu", ["cpu", "gpu"], True)
    with pytest.raises(FlowqError, match=r'torch cannot use the device "abacus": .*Name one such as mps'):
        plan(devices=["abacus"])
