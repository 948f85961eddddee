"""The size of a batch, LoRAs and distant slots, on simulated slots."""

from collections import Counter

import pytest

from flowq.coordinator.core.invocations.batch_kinds import batch_kind
from flowq.placement import batches
from flowq.sdk.registry import definitions
from slot_simulator import Farm, Stage

GPU = ("gpu",)
SMALL_IMAGES = 0.786
"""The `gain` at which a batch of 8 is 3.2 times as quick."""
LARGE_IMAGES = 0.022
"""And 1.02 times."""


def generator(model="a", seconds=1.0, **options):
    return Stage(model, seconds, batch=8, engine=True, **options)


def sizes(tasks):
    return [size for task in tasks for size in task.batches]


def usual_size(tasks):
    """That of the batches in which most items ran."""
    return Counter(size for size in sizes(tasks) for _ in range(size)).most_common(1)[0][0]


def lora_loads(farm):
    return sum(slot.lora_loads for slot in farm.slots.values())


@pytest.mark.parametrize("slots", [1, 4])
def test_batches_start_small_and_grow_while_that_pays_despite_warm_up(slots):
    farm = Farm(slots, tags=GPU, load=20)
    farm.submit(200 * slots, generator(gain=SMALL_IMAGES, warm_up=5))
    assert sizes(farm.run().tasks)[0] == 1
    assert sizes(farm.tasks).count(8) * 8 > 0.65 * 200 * slots


@pytest.mark.slow
@pytest.mark.parametrize(("jitter", "flukes"), [(0.02, 0), (0.1, 1)])
def test_batches_stay_small_where_they_gain_nothing_despite_noise(jitter, flukes):
    farms = [Farm(2, tags=GPU, seed=seed, jitter=jitter, checked=False) for seed in range(8)]
    for farm in farms:
        farm.submit(200, generator(gain=LARGE_IMAGES, warm_up=3))
        assert max(sizes(farm.run().tasks)) <= 4
    assert sum(usual_size(farm.tasks) > 1 for farm in farms) <= flukes


def test_each_image_size_has_its_own_batch_size_which_the_next_job_starts_with():
    farm = Farm(1, tags=GPU, jitter=0.01)
    stage = generator(kind=lambda key: key % 2, gain=lambda key: (SMALL_IMAGES, LARGE_IMAGES)[key % 2])
    farm.submit(120, stage)
    farm.run().tasks.clear()
    farm.submit(32, stage)
    farm.run()
    assert sizes(task for task in farm.tasks if task.keys[0] % 2 == 0) == [8, 8]
    assert sizes(task for task in farm.tasks if task.keys[0] % 2 == 1) == [1] * 16


def test_a_batch_never_grows_into_a_size_that_its_card_has_no_room_for():
    farm = Farm(1, tags=GPU)
    [large] = farm.join(tags=GPU, vram_gb=80)
    farm.submit(400, generator(gain=SMALL_IMAGES, memory=lambda size: 0.5 + 0.08 * size))
    farm.run()
    assert max(sizes(task for task in farm.tasks if task.slot is not large)) == 4
    assert usual_size(task for task in farm.tasks if task.slot is large) == 8
    assert not any(slot.out_of_memory for slot in farm.slots.values())


@pytest.mark.parametrize("engine", [True, False])
def test_a_size_that_ran_out_of_memory_is_not_sent_again_in_any_job(engine):
    farm = Farm(1, tags=GPU)
    stage = Stage("a", 1, batch=8, engine=engine, gain=SMALL_IMAGES, memory=lambda size: 0.5 if size < 8 else 2)
    for _ in range(2):
        farm.submit(100, stage)
        farm.run()
    assert usual_size(farm.tasks) == 4
    assert farm.slots["slot-0"].out_of_memory <= 2  # One more was on its way.


def test_a_limit_is_learnt_from_a_task_in_which_nothing_succeeded():
    farm = Farm(1, holding="a", fails=lambda key: key < 8)
    farm.submit(80, Stage("a", 1, batch=8, memory=lambda size: size / 5))
    assert farm.run().slots["slot-0"].out_of_memory == 1


def test_a_users_node_gets_the_size_that_it_asks_for_even_without_a_gain():
    farm = Farm(1)
    farm.submit(80, Stage("a", 1, batch=8, memory=lambda size: 0.99))
    assert sizes(farm.run().tasks) == [8] * 10


def test_what_is_remembered_is_bounded(monkeypatch):
    monkeypatch.setattr(batches, "_REMEMBERED", 10)
    farm = Farm(1, tags=GPU)
    farm.submit(50, generator(kind=lambda key: key))
    learnt = farm.run().scheduler._batches
    assert (len(learnt._memory), len(learnt._throughput)) == (10, 10)


def test_only_inputs_that_bear_on_cost_tell_a_generators_batches_apart():
    descriptor = definitions["nodetool.image.ImageToImage"].descriptor

    def kind(**inputs):
        return batch_kind(descriptor, descriptor.batch, {"model": "a", "image": {"width": 512, "height": 512}} | inputs)

    assert kind(lora="ink:0.5", guidance_scale=5, format="jpeg", target_width=None)[1:3] == kind()[1:3]
    assert kind(num_inference_steps=4).shape == kind().shape
    assert kind(num_inference_steps=4).effort != kind().effort
    for other in ({"target_width": 64}, {"guidance_scale": 1}, {"image": {"width": 1024, "height": 1024}}):
        assert kind(**other).shape != kind().shape
    assert kind(lora="ink:0.5").loras == kind(lora=[{"id": "ink", "weight": 1}]).loras != kind().loras
    assert kind(lora=3).loras == ()


@pytest.mark.parametrize(("slots", "most"), [(1, 2), (2, 3)])
def test_a_sweep_of_two_loras_at_several_weights_loads_each_about_once(slots, most):
    farm = Farm(slots, tags=GPU)
    farm.submit(80, generator(lora=lambda key: f"{('ink', 'oil')[key % 2]}:0.{key % 3 + 1}"))
    assert lora_loads(farm.run()) <= most
    assert farm.loads == slots


@pytest.mark.slow
def test_every_lora_gets_a_turn():
    farm = Farm(1, tags=GPU, load=1)
    job = farm.submit(400, generator(lora=lambda key: {5: "rare", 399: "last"}.get(key, "common")))
    farm.run()
    assert max(job.finished[5], job.finished[399]) < 110  # A turn is 50 first loads, of model and LoRA.
    assert lora_loads(farm) == 4


def test_a_change_of_lora_makes_no_other_slot_load_the_model():
    farm = Farm(1, tags=GPU, load=30)
    farm.submit(3, generator())
    farm.run().join(3, tags=GPU)
    farm.submit(8, generator(lora=lambda key: f"lora-{key % 4}"))
    assert (farm.run().loads, lora_loads(farm)) == (1, 4)


def test_a_slow_lora_does_not_make_its_items_seem_slow():
    farm = Farm(1, tags=GPU, load=30)
    farm.submit(1, generator())
    farm.run()
    farm.submit(30, generator(lora=lambda key: "ink" if key >= 10 else "", lora_seconds=20))
    farm.run(farm.now + 31.5).join(1, tags=GPU)
    assert farm.run().loads == 1


def test_jobs_with_different_loras_take_long_turns_on_a_slot():
    farm = Farm(1, tags=GPU, load=1)
    jobs = [farm.submit(150, generator(lora=lora)) for lora in ("ink", "oil")]
    assert lora_loads(farm.run()) <= 9
    assert all(job.first < 10 and sorted(job.finished.values())[30] < 120 for job in jobs)


def busy_share(farm):
    """Of the first slot, between the job's start and its end."""
    [slot], tasks = farm.slots.values(), farm.tasks[5:-1]
    worked = sum(len(task.keys) for task in tasks) * slot.busy / farm.jobs[0].keys
    return worked / (farm.tasks[-1].began - tasks[0].began)


@pytest.mark.slow
@pytest.mark.parametrize("distance", [0.5, 1.2])
@pytest.mark.parametrize(("keys", "seconds"), [(1000, 0.05), (200, 0.3), (100, 1), (40, 5)])
def test_a_distant_slot_does_not_wait_for_the_line(distance, keys, seconds):
    farm = Farm(1, distance=distance, jitter=0.02)
    farm.submit(keys, Stage(seconds=seconds))
    assert busy_share(farm.run()) > 0.98
    assert farm.core._context.counters["tasks"] == len(farm.tasks), "None was taken back."


def test_a_distant_slot_would_wait_if_it_did_not_say_so():
    farm = Farm(1, distance=1.2, tells_lead=False)
    farm.submit(100, Stage(seconds=0.3))
    assert busy_share(farm.run()) < 0.6


def test_only_the_distant_slot_gets_longer_tasks():
    farm = Farm(1, jitter=0.01)
    [distant] = farm.join(distance=1)
    farm.submit(300, Stage(seconds=0.3))
    farm.run()
    assert {len(task.keys) for task in farm.tasks if task.slot is not distant} == {1}
    assert max(len(task.keys) for task in farm.tasks if task.slot is distant) == 7
