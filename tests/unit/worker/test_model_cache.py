import sys
import weakref
from types import SimpleNamespace

import pytest

from flowq_worker.models.cache import ModelCache
from flowq_worker.models.faults import is_out_of_memory


class Model:
    def __init__(self, size):
        if size is not None:
            self.size_bytes = size


class Slot:
    """A cache, and which models were still in memory when each load began."""

    def __init__(self, budget=100, max_models=None):
        self.cache, self.alive, self.beside = ModelCache(budget, max_models), weakref.WeakValueDictionary(), []

    def call(self, **sizes):
        self.cache.in_use.clear()
        for name, size in sizes.items():
            self.cache.get(name, name, lambda name=name, size=size: self._load(name, size))
        return "".join(self.cache.labels)

    def _load(self, name, size):
        self.beside.append("".join(sorted(self.alive)))
        model = self.alive[name] = Model(size)
        model.cycle = model
        return model


def test_a_model_is_loaded_once():
    slot = Slot()
    assert [slot.call(a=10), slot.call(a=10), slot.beside] == ["a", "a", [""]]


def test_the_least_recently_used_is_out_of_memory_before_the_next_is_loaded():
    slot = Slot()
    assert [slot.call(**{name: 40}) for name in "abac"] == ["a", "ab", "ba", "ac"]
    assert slot.beside == ["", "a", "a"]


def test_a_model_that_proves_larger_than_expected_pushes_out_more_and_is_remembered():
    slot = Slot()
    assert [slot.call(a=20), slot.call(b=20), slot.call(c=90), slot.call(a=20), slot.call(c=90)][2:] == ["c", "a", "c"]
    assert slot.beside[-1] == ""


def test_a_model_larger_than_the_budget_is_kept_alone():
    slot = Slot()
    assert [slot.call(a=10), slot.call(b=500), slot.call(b=500), len(slot.beside)] == ["a", "b", "b", 2]


@pytest.mark.parametrize("size", [None, "large", -1])
def test_a_model_of_unknown_size_has_the_slot_to_itself(size):
    slot = Slot()
    assert [slot.call(a=size), slot.call(b=size), slot.beside] == ["a", "b", ["", ""]]


@pytest.mark.parametrize("size", [None, 0, 1.5])
def test_max_models_is_how_many_are_kept(size):
    slot = Slot(max_models=3)
    assert [slot.call(**{name: size}) for name in "abcd"] == ["a", "ab", "abc", "bcd"]
    assert slot.beside[-1] == "bc"


@pytest.mark.parametrize("size", [None, 80])
def test_a_slot_that_first_held_a_model_of_no_size_keeps_it_and_still_evicts_before_it_loads(size):
    slot = Slot()
    assert [slot.call(z=0), slot.call(a=size), slot.call(b=size)] == ["z", "za", "zb"]
    assert slot.beside == ["", "z", "z"]


def test_a_model_that_is_expected_to_take_no_room_pushes_out_nothing():
    slot = Slot()
    slot.cache.expect("z", 0)
    assert [slot.call(a=120), slot.call(z=0)] == ["a", "az"]


def test_the_models_of_the_running_call_are_never_evicted():
    slot = Slot()
    assert [slot.call(c=10), slot.call(a=80, b=80)] == ["c", "ab"]
    assert not slot.cache.evict_idle()
    slot.call(b=80)
    assert (slot.cache.evict_idle(), slot.cache.labels) == (True, ["b"])


def test_on_a_gpu_a_size_is_what_loading_allocated_and_eviction_returns_it_to_the_driver(monkeypatch):
    slot, emptied = Slot(), []
    cuda = SimpleNamespace(
        is_initialized=lambda: True,
        memory_allocated=lambda: 40 * len(slot.alive),
        empty_cache=lambda: emptied.append(sorted(slot.alive)),
    )
    monkeypatch.setitem(sys.modules, "torch", SimpleNamespace(cuda=cuda))
    assert [slot.call(**{name: None}) for name in "abc"] == ["a", "ab", "bc"]
    assert emptied == [["b"]]


def test_a_load_that_fails_leaves_nothing_behind_and_can_be_tried_again():
    slot = Slot()
    with pytest.raises(ZeroDivisionError):
        slot.cache.get("a", "a", lambda: 1 / 0)
    assert [slot.cache.labels, slot.call(a=10)] == [[], "a"]


def test_a_model_that_fails_to_unload_does_not_fail_the_next(caplog):
    slot = Slot()
    slot.cache.get("a", "a", object, lambda _: 1 / 0)
    assert slot.call(b=None) == "b"
    assert "a did not unload cleanly" in caplog.text


def test_running_out_of_memory_is_recognised_without_torch():
    errors = [MemoryError(), type("OutOfMemoryError", (Exception,), {})(), RuntimeError("MPS backend out of memory")]
    assert all(map(is_out_of_memory, errors))
    assert not is_out_of_memory(ValueError("a prompt about being out of memory"))
