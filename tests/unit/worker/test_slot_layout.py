import json
import math
import sys

import pytest

from fake_nvml import pynvml
from flowq.gpus.cards import ram_gb
from flowq.protocol.errors import FlowqError
from flowq.protocol.workers import WorkerSetup
from flowq_worker.host.layout import plan_slots

CARDS = [["NVIDIA A100-SXM4-80GB", 81920], ["NVIDIA GeForce RTX 4090", 24564], ["Tesla T4", 15360]]


@pytest.fixture
def plan(monkeypatch):
    monkeypatch.setitem(sys.modules, "pynvml", pynvml)
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)

    def plan(cards=CARDS, visible=None, **options):
        if cards != "no driver":
            monkeypatch.setenv("FAKE_GPUS", json.dumps(cards))
        if visible is not None:
            monkeypatch.setenv("CUDA_VISIBLE_DEVICES", visible)
        return plan_slots(WorkerSetup("redis://", "blobs", "test", **options))

    return plan


def pins(plans):
    return [each.environment.get("CUDA_VISIBLE_DEVICES") for each in plans]


def test_each_card_gets_a_slot_that_is_pinned_by_uuid_and_tagged(plan):
    plans = plan(tags=["eu"])
    assert pins(plans) == ["GPU-00-fake", "GPU-11-fake", "GPU-22-fake"]
    assert [(setup.tags, setup.vram_gb, setup.device, setup.peers) for setup, _ in plans] == [
        (["a100", "eu", "gpu", "nvidia-a100-sxm4-80gb"], 80, "cuda", 3),
        (["4090", "eu", "gpu", "nvidia-geforce-rtx-4090"], 24, "cuda", 3),
        (["eu", "gpu", "t4", "tesla-t4"], 15, "cuda", 3),
    ]


def test_the_model_budget_is_part_of_each_card_unless_it_is_given(plan):
    assert [setup.model_budget_gb for setup, _ in plan()] == pytest.approx([48, 14.4, 9])
    assert {setup.model_budget_gb for setup, _ in plan(model_budget_gb=7)} == {7}


@pytest.mark.parametrize(
    ("options", "numbers"),
    [
        ({"gpus": ["2", "0", "2"]}, [0, 2]),
        ({"gpus": ["GPU-11"]}, [1]),
        ({"visible": "1, 2"}, [1, 2]),
        ({"visible": "GPU-22-fake"}, [2]),
        ({"visible": "1,2", "gpus": ["2"]}, [2]),
    ],
)
def test_cards_are_chosen_by_number_or_uuid(plan, options, numbers):
    assert pins(plan(**options)) == [f"GPU-{n}{n}-fake" for n in numbers]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gpus": ["3"]}, r'no GPU "3"\. It has: 0 \(NVIDIA A100-SXM4-80GB\), 1 '),
        ({"gpus": ["0"], "cards": "no driver"}, "NVML finds none"),
        ({"gpus": ["0"], "visible": "1,2"}, "hidden by CUDA_VISIBLE_DEVICES=1,2"),
        ({"cards": "no driver"}, r"can see\. Give --slots N"),
        ({"visible": ""}, 'CUDA_VISIBLE_DEVICES="" allows'),
        ({"visible": "-1"}, 'CUDA_VISIBLE_DEVICES="-1" allows'),
    ],
)
def test_a_worker_without_its_cards_is_refused_with_the_reason(plan, options, message):
    with pytest.raises(FlowqError, match=message):
        plan(**options)


def test_a_lost_card_is_named_and_costs_no_other(plan, caplog):
    assert pins(plan([["Tesla T4", "lost"], CARDS[1]])) == ["GPU-11-fake"]
    assert caplog.messages == ["GPU 0 gets no slot: GPU is lost."]


def test_a_broken_driver_is_named_before_the_embedded_farm_falls_back_on_the_cpu(plan, caplog):
    assert {setup.device for setup, _ in plan(None, embedded=True)} == {"cpu"}
    assert "version mismatch" in caplog.text


def test_a_card_that_shares_the_hosts_memory_has_that_much(plan):
    [(setup, _)] = plan([["NVIDIA GB10", "shared"]])
    assert setup.vram_gb == round(ram_gb())


def test_cpu_slots_take_no_gpu_work_and_share_the_memory(plan):
    assert [(s.tags, s.vram_gb, s.device, s.model_budget_gb) for s, _ in plan(slots=2)] == [
        ([], 0, "cpu", pytest.approx(0.3 * ram_gb()))
    ] * 2


@pytest.mark.parametrize(("slots", "devices"), [(None, ["cuda"] * 3), (1, ["cuda"]), (4, ["cuda"] * 3 + ["cpu"])])
def test_the_embedded_farm_uses_the_cards_first_and_keeps_gpu_work_on_them(plan, slots, devices):
    plans = plan(embedded=True, slots=slots)
    assert [(setup.device, "gpu" in setup.tags) for setup, _ in plans] == [(d, d == "cuda") for d in devices]


def test_without_a_card_the_embedded_farm_takes_gpu_work_of_any_size(plan, caplog):
    plans = plan("no driver", embedded=True, slots=2)
    assert [(setup.device, setup.tags, setup.vram_gb) for setup, _ in plans] == [("cpu", ["gpu"], math.inf)] * 2
    assert not caplog.messages


def test_two_workers_of_one_name_have_slots_of_different_names(plan):
    names = [setup.name for _ in range(2) for setup, _ in plan(name="rented host/1")]
    assert len(set(names)) == 6
    assert all(name.startswith("rented-host-1-") for name in names)
