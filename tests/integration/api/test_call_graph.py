import json
from contextlib import closing
from graphlib import TopologicalSorter
from unittest import mock
from urllib.parse import quote

import httpx
import pytest
from prometheus_client.parser import text_string_to_metric_families

import flowq
import lineage_nodes
from farms import url_of
from flowq.provenance import descendants, graphology
from flowq.provenance.ancestry import Ancestry
from flowq.provenance.call_log import CallLog
from lineage_nodes import copies, draw, mark, speak, unsaved
from servers import wait_for

TOKEN = "for-the-call-graph"


@pytest.fixture(scope="module", params=["sqlite", "postgresql"])
def farm(request, make_shared_farm):
    database = request.getfixturevalue("postgres").new_database() if request.param == "postgresql" else None
    farm = make_shared_farm(database, [lineage_nodes.__file__], FLOWQ_TOKEN=TOKEN)
    coordinator = farm.coordinator("--port", 0)
    farm.worker("--name", "one", "--tags", "gpu")
    farm.wait_for_slots(1)
    farm.url = url_of(coordinator)
    with httpx.Client(base_url=farm.url, headers={"Authorization": f"Bearer {TOKEN}"}, timeout=120) as farm.http:
        yield farm


only_once = pytest.mark.parametrize("farm", ["sqlite"], indirect=True)


def get(farm, path, **query):
    return farm.http.get(f"/api/jobs/{path}", params=query).raise_for_status().json()


def marked(w, items, id):
    return w.add(mark, id=id, value=w.each(items))


def zipped(w):
    left, right = w.zip(marked(w, range(3), "a"), marked(w, range(3), "b"))
    w.add(draw, value=left, other=right)
    return 3


def crossed_three_ways_after_a_filter(w):
    kept = w.add("nodetool.control.Drop", input_item=marked(w, range(4), "a"), n=2)["output"]
    thinned = w.add("nodetool.control.Drop", input_item=marked(w, range(4), "b"), n=1)["output"]
    first, second, third = w.cross(kept, thinned, marked(w, range(2), "c"))
    w.add(draw, value=first, other=second, maybe=third)
    return 12


def crossed_inside_a_scope(w):
    lists = w.add(copies, value=marked(w, range(2), "outer"))
    left, right = w.cross(w.add(mark, id="a", value=w.each(lists)), w.add(mark, id="b", value=w.each(lists)))
    w.add(draw, value=left, other=right)
    return 8


def collected_for_each_parent(w):
    inner = w.add(mark, id="inner", value=w.each(w.add(copies, value=marked(w, range(3), "outer"))))
    w.add(draw, value=w.collect(inner))
    return 3


def collected_after_a_branch(w):
    item = w.each([True, False, True])
    branch = w.add("nodetool.control.If", condition=item, value=w.add(mark, id="a", value=item))
    w.add(draw, value=w.collect(branch["if_true"]))
    return 1


def with_an_optional_input_that_is_dropped(w):
    item = w.each([True, False])
    branch = w.add("nodetool.control.If", condition=item, value=w.add(mark, id="a", value=item))
    w.add(draw, value=item, maybe=branch["if_true"])
    return 2


def regrouped_after_a_filter(w):
    kept = w.add("nodetool.control.Drop", input_item=marked(w, range(6), "a"), n=1)["output"]
    w.add(draw, value=w.add("nodetool.control.Chunk", input_item=kept, size=2)["output"])
    return 3


def driven_by_chunks(w):
    w.add(draw, value=w.add(speak, value=marked(w, range(2), "a"))["word"])
    return 6


def numbered_on_from_chunk_to_chunk(w):
    w.add(draw, value=w.each(w.add(copies, value=w.add(speak, value=marked(w, range(2), "a"))["word"])))
    return 10


def with_chunks_gathered(w):
    echo = w.add(mark, id="echo", value=w.add(speak, value=marked(w, range(2), "a"))["word"])
    w.add(draw, value=w.add("flowq.control.CollectChunks", input_item=echo))
    return 2


def saved_only_as_a_result(w):
    w.output("picture", w.add(unsaved, value=marked(w, range(2), "a")))
    return 2


def looped(w):
    loop = w.loop(marked(w, range(2), "a"), max_iterations=3)
    loop.set(next=w.add(mark, id="again", value=loop["value"]))
    w.add(draw, value=loop["done"])
    return 2


def reachable(graph, start):
    needs = {node["key"]: set() for node in graph["nodes"]}
    for edge in graph["edges"]:
        if edge["attributes"]["edgeType"] == "depends_on":
            needs[edge["source"]].add(edge["target"])
    below = {}
    for call in TopologicalSorter(needs).static_order():
        below[call] = {call}.union(*(below[other] for other in needs[call]))
    return below[start]


def check_form(graph):
    """All that graphology refuses on import."""
    keys, pairs = [node["key"] for node in graph["nodes"]], [(e["source"], e["target"]) for e in graph["edges"]]
    assert graph["options"] == {"type": "directed", "multi": False, "allowSelfLoops": False}
    assert len(set(keys)) == len(keys)
    assert len(set(pairs)) == len({edge["key"] for edge in graph["edges"]}) == len(pairs)
    assert {end for pair in pairs for end in pair} <= set(keys)
    assert all(source != target for source, target in pairs)


@pytest.mark.parametrize(
    "build",
    [
        zipped,
        crossed_three_ways_after_a_filter,
        crossed_inside_a_scope,
        collected_for_each_parent,
        collected_after_a_branch,
        with_an_optional_input_that_is_dropped,
        regrouped_after_a_filter,
        driven_by_chunks,
        numbered_on_from_chunk_to_chunk,
        with_chunks_gathered,
        saved_only_as_a_result,
        looped,
    ],
)
def test_a_chain_has_exactly_the_invocations_whose_values_are_in_the_image(farm, build):
    images = build(workflow := flowq.Workflow())
    job = farm.run(workflow)
    assert (job.status, job.assets) == ("completed", images)
    check_form(graph := get(farm, f"{job.id}/call-graph"))
    for asset in farm.api.assets(job.id):
        calls = get(farm, f"{job.id}/assets/{asset['number']}/chain")["calls"]
        ids = [call["id"] for call in calls]
        assert sorted(call["id"] for call in calls if call["worker"]) == asset["metadata"]["marks"]
        assert {call["status"] for call in calls} == {"completed"}
        assert all(need["call"] in ids[n + 1 :] for n, call in enumerate(calls) for need in call["needs"])
        assert reachable(graph, ids[0]) == set(ids)
    every = [node["key"] for node in graph["nodes"] if node["key"] != job.id]
    below = {call: reachable(graph, call) for call in every}
    for call in every[:: 1 + len(every) // 8]:
        found = get(farm, f"{job.id}/descendants/{quote(call)}")
        assert sorted(each["id"] for each in found["calls"]) == sorted(c for c in every if call in below[c] - {c})
        assert {call}.union(*(below[need["call"]] for need in found["call"]["needs"])) == below[call]


def test_a_skipped_item_joins_the_chain_only_once_a_retry_has_recovered_it(farm):
    (refusal := farm.folder / "refuse").touch()
    w = flowq.Workflow()
    w.add(draw, value=w.collect(w.add(mark, id="a", value=w.each(range(3)), refuse=str(refusal))))
    job = farm.run(w, on_error="skip")
    assert [c["id"] for c in get(farm, f"{job.id}/assets/1/chain")["calls"] if c["node"] == "a"] == ["a@0", "a@2"]

    refusal.unlink()
    farm.wait(farm.api.resume(job.id).id)

    calls = get(farm, f"{job.id}/assets/2/chain")["calls"]
    assert [call["id"] for call in calls if call["node"] == "a"] == ["a@0", "a@1", "a@2"]
    assert "later run replaced" in farm.http.get(f"/api/jobs/{job.id}/assets/1/chain").json()["error"]
    assert farm.http.get(f"/api/jobs/{job.id}/assets/3/chain").status_code == 404
    cut = get(farm, f"{job.id}/assets/2/chain", limit=3)
    assert (cut["truncated"], len(cut["calls"])) == (True, 3)


def test_order_and_control_edges_pushed_items_and_an_unpaired_value_are_in_the_graph(farm):
    w = flowq.Workflow()
    left, _ = w.zip(marked(w, range(2), "a"), w.add("flowq.input.Stream", id="pushed")["output"])
    w.order(w.add(mark, id="first"), picture := w.add(draw, value=w.add("nodetool.control.Last", input_item=left)))
    w.control(w.each([{"other": 1}]), picture)
    job = farm.submit(w, on_error="skip")
    farm.api.push(job, "pushed", [7], end=True)
    farm.wait(job)

    calls = {call["id"] for call in get(farm, f"{job}/assets/1/chain")["calls"] if "ForEach" not in call["node_type"]}
    assert calls == {"draw@0", "draw:control@0/output", "first@", "last@", "zip@0/zip", "a@0", "pushed@"}
    check_form(graph := get(farm, f"{job}/call-graph"))
    failed = [node["key"] for node in graph["nodes"] if node["attributes"]["status"] == "failed"]
    assert failed == [job, "zip@1/zip"]
    assert reachable(graph, "zip@1/zip") == {"zip@1/zip", "a@1", "foreach@"}


def test_calls_page_in_key_order_and_nodes_say_what_became_of_them(farm):
    (refusal := farm.folder / "refuse-always").touch()
    w = flowq.Workflow()
    first = w.add(mark, id="a", value=w.each(range(600)), refuse=str(refusal))
    w.add(mark, id="after", value=w.collect(first))
    w.add(mark, id="never", value=w.add("nodetool.control.If", id="if", condition=False, value=1)["if_true"])
    job = farm.run(w)

    calls, page = [], {"next": ""}
    while page["next"] is not None:
        page = get(farm, f"{job.id}/calls", limit=550, cursor=page["next"])
        calls += page["items"]
    assert [call["id"] for call in calls] == [f"a@{key}" for key in range(600)]
    assert [call["status"] for call in calls] == ["completed", "failed", *["completed"] * 598]
    assert (calls[1]["error"], calls[1]["attempts"]) == ("ValueError: <b>one</b> will not do", 1)
    assert get(farm, f"{job.id}/calls", node="after")["items"] == []
    assert 'Did you mean "after"' in farm.http.get(f"/api/jobs/{job.id}/calls?node=aftr").json()["error"]
    statuses = get(farm, f"{job.id}/node-statuses")
    assert [statuses[node] for node in ("a", "after", "if", "never")] == ["failed", "aborted", "completed", "skipped"]


@pytest.mark.slow
@only_once
def test_the_commands_trace_a_contact_sheet_and_a_cached_image_alike_here_and_over_http(farm):
    (farm.folder / "prompts.csv").write_text("prompt\na fox\nan owl\n")
    sweep = ("generate", "prompts.csv", "--model", "procedural", "--size", "16x16", "--seeds", 14, "--sheet")
    farm.flowq(*sweep, "--job-id", "first", "--out", "first")
    farm.flowq(*sweep, "--job-id", "again", "--out", "again")
    remote = {"FLOWQ_URL": farm.url, "FLOWQ_REDIS_URL": "", "FLOWQ_HOME": str(farm.folder / "elsewhere")}

    sheets = [asset["number"] for asset in farm.api.manifest("first") if asset["node"] == "sheet"]
    chains = [get(farm, f"first/assets/{number}/chain")["calls"] for number in sheets]
    pages = [[call["key"][0] for call in calls if call["node"] == "image"] for calls in chains]
    assert pages == [[*range(8), *range(14, 22)], [*range(8, 14), *range(22, 28)]]

    told = farm.flowq("chain", "again", "again/images/image-000017.png").stdout
    assert told == farm.flowq("chain", "again", "image-000017.png", env=remote).stdout
    rows = {line.split()[0]: line for line in told.splitlines()[1:]}
    assert list(rows) == ["variants@", "rows@", "pairs@17/cross", "request@17", "image@17"]
    assert "rows@ item [1], variants@ item [3]" in rows["pairs@17/cross"]
    assert " cache " in rows["image@17"]
    assert "no image" in farm.flowq("chain", "again", "image-000028.png", status=2).stderr

    farm.flowq("export", "first", "--call-graph", "calls.json", "--operations", "operations.json")
    assert farm.flowq("export", "first", "--call-graph", "-", env=remote).stdout == (
        (farm.folder / "calls.json").read_text()
    )
    check_form(operations := json.loads((farm.folder / "operations.json").read_text()))
    edges = {edge["key"]: edge["attributes"] for edge in operations["edges"]}
    assert "output -> image" in edges["lineage.Draw->nodetool.image.ImageToImage"]["detail"]
    assert edges["lineage.Draw->nodetool.control.RepeatCount"] == {
        "edgeType": "typed",
        "compatible": False,
        "mismatches": [{"path": "output -> count", "expected": "int", "actual": "Image"}],
    }
    assert "cannot be written" in farm.flowq("export", "first", "--call-graph", "no/such.json", status=2).stderr


@only_once
def test_an_export_reads_each_nodes_log_once_and_descendants_are_searched_for_once(farm):
    workflow = flowq.Workflow()
    workflow.add(draw, id="draw", value=workflow.each(["a"]))
    log = CallLog(farm.api, farm.run(workflow).id)
    source = f"{next(iter(log.plan.steps))}@"
    with mock.patch.object(log, "logged", wraps=log.logged) as logged:
        graph = json.loads("".join(graphology.call_graph(log)))
    assert [call.args[0] for call in logged.call_args_list] == list(log.plan.steps)
    with mock.patch.object(descendants, "_Search", wraps=descendants._Search) as search, closing(Ancestry(log)) as each:
        found = descendants.descendants_of(each, source, 10)
    assert [call.id for call in found.calls] == ["draw@0"] and search.call_count == 1
    assert {source, "draw@0"} <= {node["key"] for node in graph["nodes"]}


def scrape(farm):
    families = text_string_to_metric_families(farm.http.get("/metrics").raise_for_status().text)
    return {(sample.name, *sample.labels.values()): sample.value for family in families for sample in family.samples}


@only_once
def test_metrics_show_the_whole_backlog_of_a_pool_that_has_no_slot(farm):
    before = scrape(farm)
    w = flowq.Workflow()
    w.add(mark, id="quick", value=w.each(range(3)))
    w.add(mark, id="stuck", value=w.each(range(500))).configure(tags=["h100", "gpu"])
    job = farm.submit(w, window=50)

    def is_waiting():
        now = scrape(farm)
        ran = now["flowq_invocations_total",] - before["flowq_invocations_total",]
        return ran >= 3 and now.get(("flowq_backlog_items", "", "gpu,h100")) == 500 and now

    now = wait_for(is_waiting, 60, lambda: scrape(farm))
    assert now["flowq_backlog_seconds", "", "gpu,h100"] == pytest.approx(500)
    assert now["flowq_coordinator_leading",] == now["flowq_database_up",] == now["flowq_jobs", "running"] == 1
    assert now["flowq_slots", "idle"] + now["flowq_slots", "busy"] == 1
    assert now["flowq_commit_seconds_bucket", "+Inf"] == now["flowq_commit_seconds_count",] > 0
    assert httpx.get(f"{farm.url}/metrics").status_code == 401

    farm.wait(farm.api.stop(job, "cancel").id)
    wait_for(lambda: ("flowq_backlog_items", "", "gpu,h100") not in scrape(farm), 60)
    assert get(farm, f"{job}/node-statuses")["stuck"] == "aborted"
