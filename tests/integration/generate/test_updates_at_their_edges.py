"""Updates that are repeated, refused or given odd seeds, and the retiring of what they leave behind."""

import threading
import uuid
from concurrent.futures import ThreadPoolExecutor

import pytest
from sqlalchemy import event

import flowq
from commands import Terminal
from flowq.client.submitting import KnownNodes, prepare_job
from flowq.farm.next_run import update
from flowq.graph.builder import graph_of
from flowq.protocol.jobs import JobOptions
from flowq.store import jobs, results_by_inputs, stale_rows, tables
from flowq.store.database import Database
from flowq.store.rows import DONE, RETIRED, Pinned, Retirement, encode_trail
from flowq.store.statements import execute, insert
from served_farm import READ_TOKEN, document


def drawing(prompts, seed=1):
    workflow = flowq.Workflow("drawing")
    prompt, seed = workflow.zip(list(prompts), [seed] * len(prompts))
    workflow.add("nodetool.image.TextToImage", id="image", model="procedural", prompt=prompt, width=16, seed=seed)
    return workflow


def send(served, job_id, workflow):
    options = JobOptions(cache=False)
    prepared = prepare_job(graph_of(workflow), {}, KnownNodes(dict), job_id=job_id, options=options)
    return prepared.send(served.api, update=True)


def images(served, job_id):
    assert served.wait(job_id).status == "completed"
    return [(asset["metadata"]["seed"], asset["sha256"]) for asset in served.api.manifest(job_id)]


@pytest.fixture
def job_id():
    return f"job-{uuid.uuid4().hex[:8]}"


@pytest.mark.parametrize("seed", [-1, -1.0, "-1"])
def test_a_moved_image_has_the_seed_of_its_new_key_however_that_was_asked_for(served, job_id, seed):
    for prompts in ("ab", "ba"):
        send(served, job_id, drawing(prompts, seed))
        updated = images(served, job_id)
    send(served, f"fresh-{job_id}", drawing("ba", seed))
    assert updated == images(served, f"fresh-{job_id}")


def test_equal_rows_each_keep_an_image(served, job_id):
    send(served, job_id, drawing("aab"))
    a, _, b = images(served, job_id)
    send(served, job_id, drawing("baaa"))
    assert images(served, job_id) == [b, a, a, a]
    assert len([each for each in served.events(job_id, "generation_complete") if each["worker"]]) == 3


def test_a_repeated_request_waits_for_the_first_and_evaluates_nothing_again(served, job_id, monkeypatch):
    send(served, job_id, drawing("ab"))
    a, b = images(served, job_id)
    both_have_come, passes = threading.Barrier(2, timeout=60), []
    create, keep_results = jobs.create, update.keep_results
    monkeypatch.setattr(jobs, "create", lambda *given: (create(*given), both_have_come.wait())[0])
    monkeypatch.setattr(update, "keep_results", lambda *given: passes.append(1) or keep_results(*given))
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda _: send(served, job_id, drawing("ba")), range(2)))
    assert images(served, job_id) == [b, a]
    assert len(passes) == 1


@pytest.mark.parametrize("path", ["/api/jobs", "/api/internal/preview-update"])
def test_the_reading_token_can_neither_update_nor_have_the_server_evaluate(served, job_id, path):
    body = {"graph": document(drawing("a")), "job_id": job_id, "update": True}
    answer = served.http.post(served.url + path, json=body, headers={"Authorization": f"Bearer {READ_TOKEN}"})
    assert answer.status_code == 403


def test_a_column_in_the_name_is_not_called_unused(served, tmp_path):
    (tmp_path / "table.csv").write_text("prompt,sku,note\na hill,S1,x\n")
    for pattern in ("{sku}", "{columns.sku}"):
        command = ("generate", "table.csv", "--model", "procedural", "--name", pattern, "--dry-run")
        assert 'Not used: "note".' in Terminal(tmp_path, served).flowq(*command)


@pytest.fixture
def database(database_url):
    database = Database(database_url).prepare()
    yield database
    database.close()


def test_what_a_run_left_is_retired_in_pages_and_outcomes_before_their_assets(database, monkeypatch):
    monkeypatch.setattr(stale_rows, "_ROWS_PER_COMMIT", 4)
    trails = [b"", *(encode_trail((number,)) for number in range(8))]
    items = [(job, node, trail) for job in (1, 2) for node in ("a", "b") for trail in trails]
    runs = {item: 1 + (place % 3 == 0) for place, item in enumerate(items)}
    with database.write() as connection:
        insert(connection, tables.outcomes, [(*item, b"", run, DONE, None, 0, b"") for item, run in runs.items()])
        insert(connection, tables.results, [(*item, name, run, b"") for item, run in runs.items() for name in "xy"])
        assets = [(item[0], n, item[1], "", item[2], runs[item], False, b"") for n, item in enumerate(items)]
        insert(connection, tables.assets, assets)

    def rows(source):
        return set(map(tuple, execute(connection, f"SELECT job, node, trail FROM {source}")))

    place, outcomes = Retirement(1, 2), set()
    while not place.is_done:
        with database.write() as connection:
            place, before = stale_rows.retire_page(connection, place), outcomes
            outcomes, assets = rows(f"outcomes WHERE run = {RETIRED}"), rows("assets WHERE retired")
            results = rows("results")
        assert len(outcomes - before) <= 4
        assert assets <= outcomes
    assert outcomes == assets == set(items) - results == {item for item in items if item[0] == runs[item] == 1}


def test_filing_reads_no_more_of_the_cache_than_it_needs_although_statistics_are_old(postgres):
    database = Database(postgres.new_database()).prepare()
    jobs.create(database, "new", "new", Pinned(graph_of(drawing("a")), {}, {}), JobOptions(), (), None)
    with database.write() as connection:
        row = jobs.find(connection, "new")
        execute(connection, "ALTER TABLE cache SET (autovacuum_enabled = false)")
        insert(connection, tables.cache, [(b"old %020d" % n, 99, "image", b"", b"") for n in range(5000)])
        execute(connection, "ANALYZE cache")
        insert(connection, tables.cache, [(b"new %020d" % n, row.serial, "image", b"", b"") for n in range(5000)])
    plans = []

    @event.listens_for(database.engine, "before_cursor_execute")
    def explain(_connection, cursor, statement, parameters, *_):
        if "FROM cache" in statement:
            plans.append(str(cursor.execute(f"EXPLAIN {statement}", parameters).fetchall()))

    keys = [b"old %020d" % 1, b"new %020d" % 1]
    results_by_inputs.add(database, jobs.as_job(row), [results_by_inputs.KeptResult(b"filed", 1, b"", keys)])
    assert ["cache_pkey" in plan for plan in plans] == [True]
    with database.read() as connection:
        assert execute(connection, "SELECT key FROM cache WHERE trail = ?", (b"filed",)).all() == [(keys[1],)]
    database.close()
