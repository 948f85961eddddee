"""The HTTP routes, as a program in any language uses them."""

import hashlib
import io
import json
import socket
from contextlib import ExitStack

import PIL.Image
import psutil
import pytest

import flowq
from served_farm import TOKEN, adding, document, echoing


def png(size=(40, 20)):
    PIL.Image.new("RGB", size, "teal").save(file := io.BytesIO(), "png")
    return file.getvalue()


def events_of(response):
    return [json.loads(line[6:]) for line in response.text.split("\n") if line.startswith("data: ")]


@pytest.fixture(scope="module")
def swatches(served):
    """A finished job with seven images and three failures."""
    workflow = flowq.Workflow("swatches")
    numbers = workflow.each(range(10))
    for bad in (2, 5, 6):
        numbers = workflow.add("farm.Refuse", id=f"not{bad}", value=numbers, bad=bad)
    workflow.output("image", workflow.add("farm.PairImage", id="draw", left=numbers, right=0))
    return served.wait(served.send(workflow)["id"])


def test_a_job_in_plain_json_runs_with_its_parameters(served):
    workflow = flowq.Workflow()
    workflow.output("sum", workflow.add("farm.Add", a=workflow.input("a", type=int), b=1))
    job = served.http.post("/api/jobs", json={"graph": document(workflow), "params": {"a": 2**64 - 2}}).json()
    assert served.wait(job["id"]).status == "completed"
    assert served.pages(f"/api/jobs/{job['id']}/outputs") == [{"name": "sum", "key": [], "value": 2**64 - 1}]


def test_submission_is_idempotent_by_id_and_restarts_only_when_asked(served):
    served.wait(served.send(adding([1]), job_id="once")["id"])
    again = served.send(adding([1]), job_id="once")
    assert (again["status"], again["run"]) == ("completed", 1)
    assert "different workflow" in served.send(adding([2]), 409, job_id="once")
    assert served.send(adding([1]), job_id="once", restart=True)["run"] == 2


def test_a_refusal_lists_every_problem_and_leaves_no_job(served):
    graph = {"nodes": [{"id": "a", "type": "farm.Ad"}, {"id": "b", "type": "farm.Add"}]}
    answer = served.http.post("/api/jobs", json={"graph": graph, "job_id": "refused"})
    assert (answer.status_code, len(answer.json()["problems"])) == (422, 2)
    assert 'Did you mean "farm.Add"' in answer.json()["error"]
    assert served.http.get("/api/jobs/refused").status_code == 404


@pytest.mark.parametrize(("part", "count"), [("outputs", 7), ("failures", 3), ("generations", 31)])
def test_small_pages_add_up_to_the_whole_list(served, swatches, part, count):
    path = f"/api/jobs/{swatches.id}/{part}"
    assert len(whole := served.pages(path, limit=1000)) == count
    assert served.pages(path, limit=1) == served.pages(path, limit=3) == whole
    assert served.http.get(path, params={"cursor": "nonsense"}).status_code == 422


def test_assets_are_listed_newest_first_by_number_and_by_key(served, swatches):
    def listed(field="number", **query):
        return [asset[field] for asset in served.pages("/api/assets", job_id=swatches.id, limit=2, **query)]

    assert listed() == [7, 6, 5, 4, 3, 2, 1]
    assert listed(after=2, before=6) == listed(order="oldest", after=2, before=6)[::-1] == [5, 4, 3]
    assert listed("key", order="key") == [[0], [1], [3], [4], [7], [8], [9]]
    assert served.http.get(f"/api/jobs/{swatches.id}/assets/3").json()["number"] == 3
    everywhere = served.pages("/api/assets", limit=5)
    assert [asset["number"] for asset in everywhere if asset["job_id"] == swatches.id] == listed()


def test_jobs_and_node_types_are_paged(served, swatches):
    assert [job["id"] for job in served.pages("/api/jobs", limit=2)] == [job.id for job in served.api.jobs(1000)]
    assert [node["type"] for node in served.pages("/api/nodes", search="farm.cached", limit=1)] == [
        "farm.Cached",
        "farm.CachedCount",
    ]


def test_the_graph_comes_with_its_plan(served, swatches):
    graph = served.http.get(f"/api/jobs/{swatches.id}/graph").json()
    draw = next(node for node in graph["nodes"] if node["id"] == "draw")
    assert (draw["stage"], len(draw["scope"]), draw["runs_on"]) == (4, 1, "worker")
    assert ("not6", "draw") in [(edge["source"], edge["target"]) for edge in graph["edges"]]


def test_the_event_stream_resumes_with_no_gap_or_repeat_and_ends_with_the_job(served, swatches):
    path, last = f"/api/jobs/{swatches.id}/events", swatches.last_seq
    whole = served.http.get(path)
    assert whole.headers["content-type"].startswith("text/event-stream")
    assert [event["job_seq"] for event in events_of(whole)] == list(range(1, last + 1))
    assert f"id: {last}\n" in whole.text
    assert events_of(served.http.get(path, params={"after": 5})) == events_of(whole)[5:]
    assert events_of(served.http.get(f"{path}?after=1", headers={"Last-Event-ID": "9"})) == events_of(whole)[9:]
    assert served.http.get(path, params={"after": last}).status_code == 204


def test_hundreds_of_streams_that_nobody_reads_hold_no_thread_and_no_job(served):
    job = served.send(echoing())["id"]
    request = f"GET /api/jobs/{job}/events HTTP/1.0\r\nAuthorization: Bearer {TOKEN}\r\n\r\n".encode()
    with ExitStack() as stack:
        address = ("127.0.0.1", served.http.base_url.port)
        streams = [stack.enter_context(socket.create_connection(address, 120)) for _ in range(200)]
        for stream in streams:
            stream.sendall(request)
        assert all(b" 200 " in stream.recv(20) for stream in streams)
        assert served.wait(served.send(adding([1]))["id"]).status == "completed"
        assert psutil.Process(served.leader.pid).children()[0].num_threads() < 70
        served.post(f"/api/jobs/{job}/push", {"name": "items", "values": [1], "end": True})
        assert all(b'"status": "completed", "run": 1' in stream.makefile("rb").read()[-300:] for stream in streams)


def test_a_push_that_is_sent_again_adds_nothing_and_another_in_its_place_is_refused(served):
    job = served.send(echoing())["id"]
    path = f"/api/jobs/{job}/push"
    for _ in range(2):
        assert served.post(path, {"name": "items", "values": ["a", "b"], "start": 0}) == {"count": 2}
    assert "other values" in served.post(path, {"name": "items", "values": ["c"], "start": 1}, 409)
    assert 'Did you mean "items"' in served.post(path, {"name": "item"}, 404)
    served.post(path, {"name": "items", "end": True})
    assert served.values(served.wait(job).id) == ["a", "b"]


def test_an_upload_is_a_parameter_and_comes_back_with_a_thumbnail(served):
    reference = served.http.post("/api/blobs", content=png()).json()
    assert (reference["type"], reference["sha256"]) == ("image", hashlib.sha256(png()).hexdigest())
    workflow = flowq.Workflow()
    workflow.output("same", workflow.input("photo", type=flowq.Image))
    job = served.wait(served.send(workflow, params={"photo": reference})["id"])
    path = f"/api/blobs/{served.values(job.id)[0]['sha256']}"
    blob = served.http.get(path)
    assert (blob.content, blob.headers["content-type"]) == (png(), "image/png")
    assert PIL.Image.open(io.BytesIO(served.http.get(f"{path}/thumbnail?size=16").content)).size == (16, 8)


def test_an_uploaded_table_is_read_by_its_name(served):
    table = served.http.post("/api/blobs?name=p.csv", content=b"prompt,seed\na cat,1\na dog,2\n").json()
    workflow = flowq.Workflow()
    workflow.output("prompt", workflow.add("flowq.table.Rows", table=table)["prompt"])
    assert served.values(served.wait(served.send(workflow)["id"]).id) == ["a cat", "a dog"]


def test_an_upload_with_another_hash_is_not_stored(served):
    assert served.http.post(f"/api/blobs?sha256={'0' * 64}", content=b"cut sho").status_code == 422
    assert served.http.get(f"/api/blobs/{hashlib.sha256(b'cut sho').hexdigest()}").status_code == 404


@pytest.mark.parametrize(
    ("path", "body", "place", "meant"),
    [
        ("/api/generate", {"prompts": ["a"], "stepz": 2}, "body.stepz", "steps"),
        ("/api/jobs", {"graph": {}, "jobid": "x"}, "body.jobid", "job_id"),
        ("/api/jobs", {"graph": {}, "options": {"retrys": 1}}, "body.options.retrys", "retries"),
        ("/api/jobs", {"graph": {}, "zebra": 1}, "body.zebra", None),
    ],
)
def test_a_misspelt_field_is_refused_with_the_nearest_name(served, path, body, place, meant):
    answer = served.http.post(path, json=body)

    hint = f' Did you mean "{meant}"?' if meant else ""
    assert answer.status_code == 422
    assert f"{place}: Extra inputs are not permitted.{hint}" in answer.json()["problems"]
