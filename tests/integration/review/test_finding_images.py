"""Searches, conditions and orders mean the same on SQLite and PostgreSQL, whether or not a job has a stored index."""

import random
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from sqlalchemy import exc, func, select

from flowq.farm.review import index
from flowq.farm.review.cache import Cache
from flowq.farm.review.index import BLOCK
from flowq.farm.review.pages import Start, page_of
from flowq.output.manifest import manifest_line
from flowq.protocol.errors import FlowqError, NotFound
from flowq.protocol.review import ImageFilter
from flowq.server import indexing
from flowq.store import image_index, tables
from stored_images import add_assets, add_results, retire, set_job, sweep

EVERYTHING = range(1, 2**53)


def found(farm, job, sort="", **only):
    return [asset["number"] for asset in farm.review.images(job, ImageFilter.of(**only), sort).images]


def index_rows(farm, serial):
    with farm.database.read() as connection:
        return connection.scalar(select(func.count()).where(tables.image_index.c.job == serial))


@pytest.fixture(params=["read as they are", "indexed"])
def small_job(request, job_of):
    """With as many images after the given ones as put those into a stored block."""
    return lambda metadata: job_of([*metadata, *[{}] * (BLOCK if request.param == "indexed" else 0)])


def test_a_search_takes_its_text_as_text_in_any_case_and_script(stored, small_job, new_reader):
    prompts = [
        "100% wool", "100 x wool", "snake_case", "snakeXcase", "it's \"so\"; --", "a\0b", "ab", "back\\slash",
        "STRASSE", "Straße", "ΟΔΟΣ", "屋根の上の猫", "cafe\u0301", "ＦＵＬＬ ｶﾀｶﾅ", "half \ud83d", "a.*b [c]", 1984,
    ]  # fmt: skip
    job = small_job([{"prompt": prompt} for prompt in prompts])
    expected = {
        "100%": [1], "%": [1], "e_c": [3], "'s \"": [5], "\0": [6], "\\": [8], "straße": [9, 10], "οδος": [11],
        "猫": [12], "CAFÉ": [13], "full カタカナ": [14], "\ud83d": [15], ".*": [16], "198": [17], "none": [],
    }  # fmt: skip
    for farm in (stored, new_reader()):
        assert {text: found(farm, job, search=text) for text in expected} == expected


def test_conditions_compare_numbers_as_numbers_and_text_as_text(stored, small_job):
    job = small_job([
        {"guidance": 7.0, "seed": 2**64 - 1, "on": True, "lora": ["ink:0.8"], "columns": {"sku": "007", "w": "7.0"}},
        {"guidance": 7, "seed": 2**64 - 2, "on": 1, "lora": [], "columns": {"sku": "7", "w": "12", "a<b": "x=y"}},
        {"guidance": 0.1, "seed": 2**64, "on": False, "columns": {"sku": "", "seed": 5, "meta": {"tag": "Red"}}},
        {"guidance": float("nan"), "seed": 0, "huge": 10**5000, "raw": b"\xff"},
    ])  # fmt: skip
    expected = {
        "guidance=7": [1, 2], "guidance=7.00": [1, 2], "cfg=7e0": [1, 2], "guidance=0.1": [3], "guidance=NaN": [4],
        "guidance=.10": [3], "guidance=1e999": [], "guidance > 0.1": [1, 2], "guidance<=0.1": [3],
        f"seed={2**64 - 1}": [1], f"seed={2**64 - 1}.0": [1], f"seed>{2**64 - 2}": [1, 3], "seed=0": [4],
        "seed=5": [], "columns.seed=5": [3], "on=True": [1], "on=1": [2], "on=false": [3], "sku=7": [2],
        "sku=007": [1], "w=7": [1], "w>=10": [2], "sku=": [3, 4], "sku!=": [1, 2], "sku!=7": [1, 3, 4],
        "a<b=x=y": [2], "meta.tag=Red": [3], "meta.tag=red": [], "meta.tag~red": [3], 'lora=["ink:0.8"]': [1],
        "lora~ink": [1], "lora=": [2, 3, 4], "huge!=": [4], "raw!=": [4], "node=image": [1, 2, 3, 4],
        "file=images/image-000001.png": [2],
    }  # fmt: skip
    assert {each: found(stored, job, where=each, numbers="1-4") for each in expected} == expected
    assert found(stored, job, where=["seed=0", "sku=7"]) == []
    assert found(stored, job, where=["guidance=7", "cfg=0.1", "sku!=007"]) == [2, 3]
    assert found(stored, job, where={"on": True, "guidance": 7.0}) == [1]
    for field in stored.review.fields(job)["fields"]:
        for each in field["values"][:4]:
            if field["name"] != "sku":  # Its two sevens differ.
                matching = stored.review.images(job, ImageFilter(where=(f"{field['name']}={each['value']}",)))
                assert matching.total == each["count"], (field["name"], each["value"][:20])


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"where": "gidance=7"}, 'has "gidance". Did you mean "guidance"\\? Its fields are guidance, node'),
        ({"sort": "-scor"}, 'has "scor"'),
        ({"where": "mark=picked"}, "Marks have a filter of their own"),
        ({"where": "guidance"}, "is not a condition"),
        ({"where": "=7"}, "is not a condition"),
        ({"where": "guidance>high"}, "compares numbers"),
        ({"where": [7]}, "is not text"),
        ({"mark": "pick"}, 'Did you mean "picked"'),
        ({"numbers": "9-2"}, "rising range"),
    ],
)
def test_a_wrong_filter_is_refused_with_the_remedy(stored, job_of, asked, message):
    with pytest.raises(FlowqError, match=message):
        found(stored, job_of([{"guidance": 7}]), **asked)


def test_a_job_with_no_image_yet_matches_nothing_and_refuses_no_field(stored, job_of):
    job = job_of(status="queued")
    assert found(stored, job, "-score", search="fox", where="seed=1") == []
    assert stored.review.fields(job) == {"images": 0, "fields": [], "shown": []}


def test_a_sort_puts_numbers_before_texts_and_the_lacking_last_and_keeps_ties_in_key_order(stored, job_of):
    job = job_of([{"a": a, "b": b} for a, b in [(2, "b"), (None, "10"), (10, "A"), (2.0, None), (-1, "9")]])
    assert (found(stored, job, "a"), found(stored, job, "-a")) == ([5, 1, 4, 3, 2], [3, 1, 4, 5, 2])
    assert (found(stored, job, "b"), found(stored, job, "-b")) == ([5, 2, 3, 1, 4], [2, 5, 1, 3, 4])


def test_a_result_at_an_images_key_is_a_field_and_follows_the_jobs_runs(stored, small_job, new_reader):
    job = small_job([{}, {}, {}, {}])
    add_results(stored, job, [([0], 0.5), ([1], 0.9), ([2, 0], 1.0), ([3], {"not": "plain"})])
    assert found(stored, job, "-quality", numbers="1-4") == [2, 1, 3, 4]
    assert found(new_reader(), job, where="results.quality>0.6") == [2]
    add_results(stored, job, [([2], 2)])
    add_assets(stored, job, [([0], {"quality": 5})])
    set_job(stored, job, run=2, last_seq=9)
    for farm in (stored, new_reader()):
        last = farm.job(job).assets
        assert found(farm, job, "-quality", where="quality!=") == [last, 3, 2, 1]
        assert found(farm, job, where="results.quality=0.5") == [1, last]


def test_a_result_that_is_none_for_the_first_images_is_a_field_all_the_same(stored, job_of):
    job = job_of([{}] * 50)
    add_results(stored, job, [([key], "blurred" if key == 49 else None) for key in range(50)])
    assert found(stored, job, where="quality=blurred") == [50]


def test_a_growing_job_gives_what_a_pass_over_its_manifest_gives(stored, job_of, new_reader):
    job, chance = job_of(status="running"), random.Random(1)
    assets = list(sweep(3 * BLOCK))
    chance.shuffle(assets)
    for start, stop in [(0, 700), (700, BLOCK), (BLOCK, 2 * BLOCK + 9), (2 * BLOCK + 9, 3 * BLOCK)]:
        late = {"late": "yes"} if start > BLOCK else {}
        count = add_assets(stored, job, [(key, metadata | late) for key, metadata in assets[start:stop]])
        retire(stored, job, chance.sample(range(1, count + 1), 50))
        lines = [manifest_line(asset) | {"number": asset["number"]} for asset in stored.manifest(job)]
        wanted = [line for line in lines if "heron" in line["prompt"] and line["guidance"] == 4]
        for farm in (stored, new_reader()):
            assert found(farm, job) == [line["number"] for line in lines]
            best = sorted(wanted, key=lambda line: -line["score"])
            assert found(farm, job, "-score", search="Heron", where="guidance=4") == [line["number"] for line in best]
    assert found(stored, job, where="late=yes") == [line["number"] for line in lines if "late" in line]


def test_a_page_starts_at_an_offset_a_row_or_an_image_and_goes_on_from_one_that_has_left(stored, job_of):
    job = job_of({"row": row} for row in (1, 2, 5, 1, 2, 5))

    def page(only=ImageFilter(), within=EVERYTHING, **start):  # noqa: B008
        snapshot = stored.review.snapshot(job)
        made = page_of(snapshot, only, snapshot.read_sort("row"), within, Start(**start), 2, ["row"])
        return [asset["number"] for asset in made.assets], made.offset, made.total

    assert page(offset=1) == ([4, 2], 1, 6)
    assert page(row=2) == page(image="image-000001.png") == page(after=4) == ([2, 5], 2, 6)
    assert page(row=3) == ([3, 6], 4, 6)
    assert page(within=range(1, 4), offset=2) == ([3], 2, 3)
    assert page(offset=99) == ([], 99, 6)
    with pytest.raises(NotFound, match="row 6 or a later one"):
        page(row=6)
    stored.review.mark(job, "picked", [1, 4])
    assert page(ImageFilter(mark=("none",)), after=4) == ([2, 5], 0, 4)


def test_readers_index_a_job_at_once_and_later_ones_build_nothing(stored, job_of, new_reader, monkeypatch):
    job = job_of({"prompt": f"p{n}"} for n in range(2 * BLOCK))
    with ThreadPoolExecutor(3) as threads:
        answers = threads.map(lambda farm: found(farm, job, search="p2047"), [new_reader() for _ in range(3)])
        assert list(answers) == [[2048]] * 3
    monkeypatch.setattr(index, "columns_of", None)
    assert found(new_reader(), job, search="p2047") == [2048]


def test_a_job_is_searched_while_another_is_being_indexed(stored, job_of, monkeypatch):
    large, small = job_of([{}] * BLOCK), job_of([{"prompt": "a fox"}])
    has_begun, may_end, columns_of = threading.Event(), threading.Event(), index.columns_of

    def held_up(assets):
        if len(assets) == BLOCK:
            has_begun.set()
            may_end.wait()
        return columns_of(assets)

    monkeypatch.setattr(index, "columns_of", held_up)
    with ThreadPoolExecutor(2) as threads:
        slow = threads.submit(found, stored, large, search="fox")
        try:
            assert has_begun.wait(60)
            assert threads.submit(found, stored, small, search="fox").result(60) == [1]
        finally:
            may_end.set()
    assert slow.result() == []


def test_a_database_that_takes_no_writes_is_still_searched_within_any_bound_on_memory(
    stored, job_of, new_reader, monkeypatch
):
    def refuse(*_):
        raise exc.OperationalError(None, None, Exception("attempt to write a readonly database"))

    job, farm = job_of({"prompt": f"p{n}"} for n in range(BLOCK + 1)), new_reader()
    monkeypatch.setattr(image_index, "add", refuse)
    farm.review._cache = Cache(most_bytes=1)
    assert found(farm, job, search="p102") == [103, 1021, 1022, 1023, 1024, 1025]
    assert index_rows(stored, stored.serial(job)) == 0


def test_the_server_indexes_only_large_jobs_and_a_prune_leaves_nothing_of_index_or_marks(stored, job_of, monkeypatch):
    monkeypatch.setattr(indexing, "LEAST_ASSETS", 2 * BLOCK)
    small, large = job_of([{}] * BLOCK), job_of([{}] * 2 * BLOCK)
    serial = stored.serial(large)
    indexing.index_large_jobs(stored, {})
    assert (index_rows(stored, stored.serial(small)), bool(index_rows(stored, serial))) == (0, True)
    stored.review.mark(large, "picked", [1])
    stored.prune(None, [large], keep_blobs=True)
    image_index.add(stored.database, serial, [(b"of a reader that was overtaken", 0, b"")])
    with stored.database.read() as connection:
        assert connection.scalar(select(func.count()).where(tables.marks.c.job == serial)) == 0
    assert index_rows(stored, serial) == 0
