"""A slot whose LoRA file differs is kept from that LoRA, and not from its model."""

import pytest

from slot_simulator import Farm, Stage, slots


@pytest.fixture
def run(monkeypatch):
    failures = slots._failures
    monkeypatch.setattr(
        slots, "_failures", lambda batch, _: [each._replace(permanent=True) for each in failures(batch, "lora")]
    )

    def run(*options):
        farm = Farm(checked=False)  # Its checks do not expect a slot that is excluded for a LoRA to idle.
        for each in options:
            farm.join(1, tags=["gpu"], **each)
        job = farm.submit(120, Stage(model="m", engine=True, batch=4, lora=lambda key: f"style{key % 3}"))
        return farm.run(), job

    return run


def test_it_tries_that_lora_once_and_goes_on_with_another(run):
    farm, job = run({"fails": lambda key: key % 3 == 0}, {})
    assert (len(job.finished), job.failed) == (120, [])
    own = [task.keys for task in farm.tasks if task.slot.name == "slot-0"]
    assert sum(keys[0] % 3 == 0 for keys in own) == 1
    assert sum(len(keys) for keys in own if keys[0] % 3) >= 40


def test_a_lora_that_differs_everywhere_fails_only_its_own_items(run):
    _, job = run(*[{"fails": lambda key: key % 3 == 0}] * 2)
    assert sorted(job.failed) == list(range(0, 120, 3))


def test_it_is_not_left_to_a_slot_that_cannot_load_the_model(run):
    _, job = run({"fails": lambda key: key % 3 == 0}, {"cannot_load": ["m"]})
    assert sorted(job.failed) == list(range(0, 120, 3))
