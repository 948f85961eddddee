"""Where an item goes when a slot has another LoRA file than its job began with."""

from slot_simulator import Farm, Stage, slots


def run(monkeypatch, *lacks):
    """Each slot refuses the keys that its function names. Even keys have one LoRA, and odd keys another."""
    failures = slots._failures
    monkeypatch.setattr(
        slots, "_failures", lambda batch, _: [each._replace(permanent=True) for each in failures(batch, "lora")]
    )
    farm = Farm(checked=False)  # Its checks do not expect a slot that is excluded for a LoRA to idle.
    for lack in lacks:
        farm.join(1, tags=["gpu"], fails=lack)
    job = farm.submit(60, Stage(model="m", engine=True, lora=lambda key: f"style{key % 2}"))
    farm.run()
    return job


def test_two_slots_that_each_lack_one_lora_draw_everything_between_them(monkeypatch):
    job = run(monkeypatch, lambda key: key % 2 == 0, lambda key: key % 2 == 1)
    assert (len(job.finished), job.failed) == (60, [])


def test_a_lora_that_no_slot_has_fails_only_its_own_items(monkeypatch):
    job = run(monkeypatch, *[lambda key: key % 2 == 1] * 3)
    assert (len(job.finished), len(job.failed)) == (30, 30)
