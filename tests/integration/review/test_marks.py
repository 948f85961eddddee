"""Marks, their undoing, and the images that they stay with."""

import random
from concurrent.futures import ThreadPoolExecutor

import pytest
from sqlalchemy import func, select

from flowq.farm.review import snapshot
from flowq.farm.review.marks import predecessors
from flowq.protocol.errors import Conflict, FlowqError, NotFound
from flowq.protocol.review import MARKS, ImageFilter
from flowq.store import tables
from stored_images import add_assets, retire, set_job

A, B = {"sha256": "a" * 64}, {"sha256": "b" * 64}


def marks(farm, job):
    return {asset["number"]: asset["mark"] for asset in farm.manifest(job) if asset.get("mark")}


def test_any_changes_and_undos_leave_what_the_standing_changes_give(stored, job_of, new_reader):
    job, chance, history = job_of({"row": n % 5} for n in range(30)), random.Random(0), [{}]
    for _ in range(40):
        if len(history) > 1 and chance.random() < 0.3:
            undone = history.pop()
            assert stored.review.undo(job)["changed"] == len({n for n, _ in undone.items() ^ history[-1].items()})
        else:
            mark, row, numbers = chance.choice(MARKS), chance.randrange(5), chance.sample(range(1, 31), 3)
            if chance.random() < 0.5:
                change = stored.review.mark(job, mark, numbers)
            else:
                numbers = range(row + 1, 31, 5)
                change = stored.review.mark(job, mark, only=ImageFilter.of(where={"row": row}))
            now = {n: each for n, each in (history[-1] | dict.fromkeys(numbers, mark)).items() if each != "none"}
            assert (change["matched"], change["change"] is None) == (len(numbers), now == history[-1])
            history += [now] * (now != history[-1])
        assert marks(stored, job) == history[-1]
    assert marks(new_reader(), job) == history[-1]
    picked = [asset["number"] for asset in stored.manifest(job, ImageFilter(mark=("picked",)))]
    assert picked == sorted(number for number, mark in history[-1].items() if mark == "picked")


def test_marking_a_hundred_thousand_is_one_row_and_is_undone_to_the_marks_before(stored, job_of):
    job = job_of([{}] * 3)
    stored.review.mark(job, "picked", [2])
    set_job(stored, job, assets=100_000)  # Marking them all reads none of them.
    assert stored.review.mark(job, "rejected", only=ImageFilter())["marks"]["rejected"] == 100_000
    undone = stored.review.undo(job)
    assert (undone["changed"], undone["marks"]["picked"], undone["marks"]["none"]) == (100_000, 1, 99_999)
    with stored.database.read() as connection:
        own = tables.marks.c.job == stored.serial(job)
        assert connection.scalar(select(func.sum(func.length(tables.marks.c.numbers))).where(own)) < 100


def test_a_job_with_no_marks_is_listed_without_any_of_this(job_of, new_reader):
    job, farm = job_of([{}] * 2), new_reader()
    assert list(farm.manifest(job, ImageFilter())) == farm.assets(job)
    assert "review" not in vars(farm)


def test_an_earlier_change_is_undone_once_and_later_ones_stay(stored, job_of):
    job = job_of([{}] * 3)
    first = stored.review.mark(job, "rejected", [1, 2])["change"]
    stored.review.mark(job, "picked", [2, 3])
    assert [stored.review.undo(job, first)["changed"] for _ in range(2)] == [1, 0]
    assert marks(stored, job) == {2: "picked", 3: "picked"}
    stored.review.undo(job)
    with pytest.raises(Conflict, match="left to undo"):
        stored.review.undo(job)
    with pytest.raises(NotFound, match="no change 99"):
        stored.review.undo(job, 99)


def test_marks_that_are_given_at_the_same_time_are_all_kept(stored, job_of, new_reader):
    job, farms = job_of([{}] * 12), [new_reader() for _ in range(3)]
    with ThreadPoolExecutor(4) as threads:
        changes = list(threads.map(lambda n: farms[n % 3].review.mark(job, "picked", [n])["change"], range(1, 13)))
    assert sorted(changes) == sorted(marks(stored, job)) == list(range(1, 13))


def test_a_filter_marks_no_image_that_came_after_those_seen(stored, job_of):
    job = job_of([{}] * 3, "running")
    stored.review.mark(job, "rejected", only=ImageFilter(), up_to=2)
    add_assets(stored, job, [([3], {})])
    assert marks(stored, job) == {1: "rejected", 2: "rejected"}


def test_an_image_is_named_by_its_file_a_path_to_it_or_its_number_and_one_wrong_name_marks_none(stored, job_of):
    named = [{"output_name": name, "row": row} for row, name in enumerate(["a/0", "b/0", "b/1", "B/1"], 1)]
    job = job_of([*named, {"name": "cafe\u0301 की.jpg"}, {"page": 1}, {}])
    retire(stored, job, [7])
    files = [asset["file"] for asset in stored.review.images(job, ImageFilter()).images]
    assert files[2:4] == ["images/b/1+3.png", "images/B/1.png"]
    names = stored.review.snapshot(job).names
    assert list(map(names.number_of, files)) == [1, 2, 3, 4, 5, 6]
    spellings = {
        "2": 2, "/home/images/out/images/a/0.png": 1, "b/0.png": 2, "1+3.png": 3, "images\\a\\0.png": 1,
        "images/a/0.new.png": 1, "sheets/image-000005.png": 6, "images/00001/samples/0000.png": 2,
        "image-000004--cafe_क.png": 5,
    }  # fmt: skip
    assert {name: names.number_of(name) for name in spellings} == spellings
    for wrong, error, message in [
        ("0.png", FlowqError, "could be images/a/0.png or images/b/0.png"),
        ("nothing.png", NotFound, "has no image"),
        (8, NotFound, "has no asset 8"),
        (7, Conflict, "has replaced its asset 7"),
    ]:
        with pytest.raises(error, match=message):
            stored.review.mark(job, "picked", [1, wrong])
    assert marks(stored, job) == {}


def next_run(farm, job, assets, retired=()):
    set_job(farm, job, run=farm.job(job).run + 1)
    add_assets(farm, job, assets)
    retire(farm, job, retired)


def test_a_mark_follows_its_image_over_updates_and_can_still_be_undone(stored, job_of):
    job = job_of()
    add_assets(stored, job, [([0], {}, A), ([1], {}, B)])
    stored.review.mark(job, "picked", [1])
    next_run(stored, job, [([1], {}, A | {"kept_from": 1}), ([2], {}, B | {"kept_from": 2})])
    assert marks(stored, job) == {1: "picked", 3: "picked"}  # The update is under way.
    retire(stored, job, [1, 2])
    stored.review.mark(job, "rejected", [4])
    next_run(stored, job, [([2], {}, A | {"kept_from": 1}), ([3], {}, B | {"kept_from": 2})], [3, 4])
    assert marks(stored, job) == {5: "picked", 6: "rejected"}
    assert stored.review.undo(job)["changed"] == 1
    stored.review.mark(job, "none", [5])
    assert marks(stored, job) == {}


def test_an_image_that_comes_back_has_its_mark_and_one_with_a_new_seed_has_none(stored, job_of):
    job = job_of()
    add_assets(stored, job, [([0], {"seed": 1}, A), ([1], {"seed": 1}, B)])
    stored.review.mark(job, "rejected", [1, 2])
    next_run(stored, job, [], [1, 2])
    next_run(stored, job, [([5], {"seed": 1}, A), ([1], {"seed": 2}, B)])
    assert marks(stored, job) == {3: "rejected"}


@pytest.mark.parametrize("cells", ["xyz", "xxx"])
@pytest.mark.parametrize("kept", [{"kept_from": 3}, {}])
def test_equal_images_of_several_rows_each_keep_their_own_mark(stored, job_of, cells, kept):
    job, rows = job_of(), [{"columns": {"sku": cell}} for cell in cells]
    add_assets(stored, job, [([key], row, A) for key, row in enumerate(rows)])
    stored.review.mark(job, "picked", [1])
    stored.review.mark(job, "rejected", [2])
    order = [2, 0, 1] if cells == "xyz" else [0, 1, 2]
    next_run(stored, job, [([key + 1], rows[key], A | kept) for key in order], [1, 2, 3])
    expected = {4 + order.index(0): "picked", 4 + order.index(1): "rejected"}
    assert marks(stored, job) == expected


def test_a_watcher_of_a_redo_does_not_pair_all_the_jobs_assets_at_each_poll(stored, job_of, monkeypatch):
    job, pairings = job_of([{}] * 3), []
    stored.review.mark(job, "rejected", [1])
    stored.review.mark(job, "picked", [2])
    set_job(stored, job, run=2, status="running")
    monkeypatch.setattr(snapshot, "predecessors", lambda *given: pairings.append(1) or predecessors(*given))
    for _ in range(3):
        number = add_assets(stored, job, [([0], {})])
        assert [asset.get("mark") for asset in stored.assets(job, number - 1)] == [None]
    assert not pairings

    number = add_assets(stored, job, [([7], {}, {"sha256": stored.assets(job)[1]["sha256"], "kept_from": 2})])
    assert [asset.get("mark") for asset in stored.assets(job, number - 1)] == ["picked"]
    set_job(stored, job, status="completed")
