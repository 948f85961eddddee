"""A job whose images are cached asks a slot about its weights, with the real core and model slots."""

import pytest

from flowq.coordinator.core import events, instructions
from flowq.coordinator.core.recording import origins
from flowq.protocol.models import Fingerprint
from flowq.protocol.signals import FailureSignal, WeightsSignal
from flowq.protocol.values import pack, unpack
from flowq.store.rows import DONE, CacheEntry, Outcome
from slot_simulator import Farm, Stage, jobs
from slot_simulator.slots import Slot

WEIGHTS = Fingerprint("abc", 0.0)


class AskedSlot(Slot):
    """`refusal` gives, for each question in turn, the cause with which it fails."""

    def _execute(self, task):
        [item, *_] = task.invocations
        if not item.asks:
            super()._execute(task)
            return
        self._farm.questions += 1
        signal = WeightsSignal(*item[:2], {task.model: WEIGHTS})
        if cause := self._farm.refusal(self._farm.questions):
            signal = FailureSignal(*item[:2], cause, False, "The hub does not answer.", "")
        self._report(task, [(self._clock.now + 0.1, [signal])], self._clock.now + 0.1)
        self._clock.after(0.1, self._end_task)


class CachedFarm(Farm):
    def __init__(self, cached=lambda key: True, refusal=lambda number: None, **options):
        super().__init__(load=0.1, **options)
        self.cached, self.refusal, self.questions, self.warnings = cached, refusal, 0, []
        self._routes[instructions.LookUpCache] = self._look_up
        self._routes[instructions.Publish] = self._publish

    def add_slot(self, **options):
        slot = AskedSlot(self, f"slot-{len(self.slots)}", tags=["gpu"], **options)
        self.slots[slot.name] = slot
        return slot

    def start(self, keys, **options):
        return self.submit(keys, Stage("model", 0.1, engine=True), **options)

    @property
    def drawn(self):
        return {key for task in self.tasks for key in task.keys}

    def _look_up(self, asked):
        [run] = self.core._jobs.runs.values()
        entries = {}
        for invocation in run.reuse.pagers[run.lifecycle.nodes[asked.node]].page:
            if self.cached(invocation.trail[0]):
                key = invocation.cache_key(False)
                digest = origins.with_key(origins._encode("", (WEIGHTS,)), key)
                outcome = Outcome(99, "0", b"", b"", 1, DONE, 0, digest, pack({"outputs": {"output": 0}}))
                entries[key] = CacheEntry(outcome, [], {})
        self.clock.after(0.001, self._events.append, events.CacheFound(asked.evaluation, asked.node, entries))

    def _publish(self, publish):
        shown = (unpack(event) for packed in publish.events.values() for event in packed)
        self.warnings += [event["content"] for event in shown if event.get("severity") == "warning"]
        self.redis.carry_out(publish)


@pytest.fixture(autouse=True)
def cached_stages(monkeypatch):
    plain = jobs._descriptor
    monkeypatch.setattr(jobs, "_descriptor", lambda *given: plain(*given).model_copy(update={"cache": True}))


def test_a_job_that_is_wholly_cached_says_why_it_needs_a_slot_and_asks_it_once():
    farm = CachedFarm()
    job = farm.start(100)
    farm.run(20)
    assert job.waiting_for[0].startswith("a slot tagged gpu")
    [warning] = farm.warnings
    assert "The cache has images of model, but serves them only once a slot has confirmed" in warning
    farm.add_slot()
    farm.run()
    assert (len(job.finished), farm.drawn, farm.questions) == (100, set(), 1)


def test_a_question_that_is_lost_with_its_slot_goes_to_another():
    farm = CachedFarm()
    first, job = farm.add_slot(), farm.start(100)
    while not farm.questions:
        farm.run(farm.now + 0.01)
    first.die()
    farm.add_slot()
    farm.run()
    assert (len(job.finished), farm.drawn) == (100, set())


@pytest.mark.parametrize("cause", ["node", "load"])
def test_a_question_that_fails_for_a_while_does_not_have_the_others_drawn_again(cause):
    farm = CachedFarm(refusal=lambda number: cause if number <= 3 else None)
    farm.add_slot()
    job = farm.start(100)
    farm.run()
    assert (len(job.finished), job.failed, farm.drawn) == (99, [0], set())


@pytest.mark.parametrize("cause", ["node", "load"])
def test_a_model_that_no_slot_has_is_given_up_as_soon_as_if_nothing_were_cached(cause):
    farm = CachedFarm(refusal=lambda number: cause, checked=False)
    farm.add_slot()
    job = farm.start(2000, window=500, retries=0)
    farm.run()
    assert len(job.failed) == 2000
    assert farm.questions < 100
    assert farm.now < 90


@pytest.mark.parametrize("window", [50, 100])
def test_bad_rows_around_cached_images_cost_none_of_them(window):
    good = range(120, 140)
    farm = CachedFarm(cached=good.__contains__)
    farm.add_slot(fails=lambda key: key not in good)
    job = farm.start(200, window=window, retries=0)
    farm.run()
    assert sorted(job.finished) == list(good)
    assert farm.drawn.isdisjoint(good)
