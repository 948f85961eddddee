"""What a server reads and keeps of a job whose prompts are long."""

import sys

from flowq.farm.review import values
from flowq.farm.review.cache import Cache
from flowq.farm.review.columns import Column
from flowq.farm.review.index import BLOCK
from flowq.protocol.review import ImageFilter
from flowq.server import indexing
from flowq.store import image_index


def test_a_search_folds_no_stored_prompt_and_one_image_reads_no_column(stored, job_of, new_reader, monkeypatch):
    job = job_of([*[{}] * BLOCK, *({"prompt": f"Stra\u00dfe \u201c{n}\u201d"} for n in range(BLOCK))])
    stored.review.prepare(job)
    fold, folded = values.folded, set()
    monkeypatch.setattr(values, "folded", lambda value: folded.add(value) or fold(value))
    text = "STRASSE \u201c7\u201d"
    assert new_reader().review.images(job, ImageFilter(text, (f"prompt~{text}",))).total == 1
    assert folded <= {text, None}

    farm = new_reader()
    (asset,) = farm.assets(job, BLOCK, 1)
    assert farm.review.described(job, asset)["values"]["prompt"] == "Stra\u00dfe \u201c0\u201d"
    assert not [name for name in farm.review._cache._entries if name[0] == "columns" and name[2] == "prompt"]


def test_a_server_has_its_newest_job_in_memory_and_keeps_its_prompts_however_large(job_of, new_reader, monkeypatch):
    job, farm = job_of({"prompt": f"p{n}", "note": f"{n:0500}"} for n in range(BLOCK)), new_reader()
    farm.review._cache = Cache(most_bytes=300_000)
    monkeypatch.setattr(indexing, "LEAST_ASSETS", BLOCK)
    monkeypatch.setattr(indexing, "_NEWEST_JOBS", 1)
    indexing.index_large_jobs(farm, {})
    assert farm.review.images(job, ImageFilter(where=("note!=",))).total == BLOCK  # This drops all that can be.
    monkeypatch.setattr(image_index, "read", None)
    assert farm.review.snapshot(job).index.columns("prompt", fold=True)[0].values[7] == b"p7"


def test_a_column_counts_the_bytes_of_wide_characters():
    texts = [f"{n} \U0001f98a" + "x" * 1000 for n in range(100)]
    assert 1 <= Column.plain(texts).size / sum(map(sys.getsizeof, texts)) < 1.1
