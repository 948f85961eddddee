"""Tokens, roots and limits. Every forbidden file here is one that the test made."""

import socket
import struct
import zlib

import httpx
import msgpack
import PIL.Image
import pytest

import flowq
from flowq.server import limits
from flowq.store import tables
from served_farm import READ_TOKEN, TOKEN, adding, document, echoing


@pytest.fixture
def stranger(served):
    with httpx.Client(base_url=served.url, trust_env=False, timeout=120) as http:
        yield http


@pytest.fixture
def private(tmp_path):
    """A folder outside the farm's root."""
    (tmp_path / "secret.txt").write_text("a secret\n")
    (tmp_path / "secret.safetensors").write_text("weights")
    PIL.Image.new("RGB", (2, 2)).save(tmp_path / "secret.png")
    return tmp_path


def bearer(token):
    return {"Authorization": f"Bearer {token}"}


def one_node(node_type, pinned=None, **data):
    return {"nodes": [{"id": "only", "type": node_type, "data": data, "pinned": pinned}]}


def routes(served):
    paths = served.http.get("/openapi.json").json()["paths"]
    return [(method, path) for path, methods in paths.items() for method in methods]


def test_every_route_but_the_probes_needs_a_token(served, stranger):
    for method, path in [*routes(served), ("get", "/openapi.json"), ("get", "/metrics"), ("get", "/")]:
        for headers in ({}, bearer("wrong"), bearer(TOKEN[:-1])):
            status = stranger.request(method, path, params={"api_key": TOKEN}, headers=headers).status_code
            assert status == (200 if path in ("/healthz", "/readyz") else 401), (method, path)


def test_the_read_token_reads_and_changes_nothing(served, stranger):
    assert stranger.get("/api/jobs", headers=bearer(READ_TOKEN)).status_code == 200
    changing = [(method, path) for method, path in routes(served) if method != "get" and path != "/api/session"]
    assert {stranger.request(*route, headers=bearer(READ_TOKEN)).status_code for route in changing} == {403}


def test_a_session_cookie_reads_and_writes_only_with_a_header_that_no_other_site_can_send(stranger):
    cookie = stranger.post("/api/session", headers=bearer(TOKEN)).headers["set-cookie"]
    assert "HttpOnly" in cookie and "SameSite=strict" in cookie and TOKEN not in cookie
    body, own = {"graph": document(adding([1]))}, {"X-Requested-With": "flowq"}
    assert stranger.get("/api/jobs").status_code == 200
    assert stranger.post("/api/jobs", json=body).status_code == 403
    assert stranger.post("/api/jobs", json=body, headers=own).status_code == 200
    assert "access-control-allow-origin" not in stranger.options("/api/jobs", headers={"Origin": "null"}).headers
    stranger.post("/api/session", headers=bearer(READ_TOKEN))
    assert stranger.post("/api/session", headers=own).json() == {"role": "read"}
    assert stranger.post("/api/jobs", json=body, headers=own).status_code == 403
    stranger.delete("/api/session", headers=own)
    assert stranger.get("/api/jobs").status_code == 401


@pytest.mark.parametrize("content", [b"<html><script>1</script>", b'<svg xmlns="http://www.w3.org/2000/svg"/>'])
def test_a_blob_that_is_no_raster_image_is_only_ever_a_download(served, content):
    path = f"/api/blobs/{served.http.post('/api/blobs?name=a.png', content=content).json()['sha256']}"
    headers = served.http.get(path).headers
    assert (headers["content-type"], headers["x-content-type-options"]) == ("application/octet-stream", "nosniff")
    assert headers["content-disposition"].startswith("attachment") and "sandbox" in headers["content-security-policy"]
    assert served.http.get(f"{path}/thumbnail").status_code == 422


def test_a_file_in_a_root_is_read(served):
    (served.root / "prompts.txt").write_text("a cat\n")
    job = served.wait(served.send(one_node("flowq.table.Rows", table="prompts.txt"))["id"])
    assert served.values(job.id, "only.prompt") == ["a cat"]


def test_nothing_outside_the_roots_is_read_however_it_is_named(served, private):
    (served.root / "way-out").symlink_to(private)
    for folder in (private, "way-out", "../" * 20 + str(private)):
        graphs = [
            one_node("flowq.table.Rows", table=f"{folder}/secret.txt"),
            one_node("flowq.table.Rows", {"table": f"{folder}/secret.txt"}),
            one_node("flowq.table.Rows", table=f"{folder}/absent.txt"),
            one_node("nodetool.input.ImageInput", value={"uri": f"file://{served.root / folder}/secret.png"}),
            one_node("nodetool.image.LoadImageFile", path=f"{folder}/secret.png"),
            one_node("nodetool.image.LoadImageFolder", folder=str(folder)),
            one_node("nodetool.image.TextToImage", model=f"comfyui:{folder}/secret.txt"),
        ]
        for graph in graphs:
            assert "FLOWQ_ROOTS" in served.send(graph, 422), graph


def test_a_forged_pin_or_reference_reads_nothing(served, private):
    forged = one_node("nodetool.image.LoadImageFile", {"content": None}, path=str(private / "secret.png"))
    assert served.wait(served.send(forged)["id"]).status == "failed"
    for sha256 in (str(private / "secret.txt"), "0" * 64):
        reference = {"type": "file", "sha256": sha256, "size": 9, "name": "secret.txt"}
        served.send(one_node("flowq.table.Rows", {"table": reference}), 422)
    upload = served.http.post("/api/blobs", content=b"real").json()
    assert 'no valid "format"' in served.send(
        one_node("nodetool.constant.Image", value=upload | {"type": "image"}), 422
    )
    job = served.send(echoing())["id"]
    assert "does not have the blob" in served.post(
        f"/api/jobs/{job}/push", {"name": "items", "values": [reference]}, 422
    )
    served.post(f"/api/jobs/{job}/cancel")


def test_weights_outside_the_roots_are_refused_at_submission(served, private):
    path = str(private / "secret.safetensors")
    (served.root / "link.safetensors").symlink_to(path)
    models = [path, "~/model", str(served.root / "link.safetensors"), {"id": str(served.root), "path": f"../..{path}"}]
    for data in (*({"model": model} for model in models), {"model": "owner/name", "lora": f"{path}:0.5"}):
        assert "FLOWQ_ROOTS" in served.send(one_node("nodetool.image.TextToImage", prompt="a", **data), 422)
    pinned = one_node("nodetool.image.TextToImage", {"model": {"provider": "local", "id": path}}, model="procedural")
    assert "FLOWQ_ROOTS" in served.send(pinned, 422)


@pytest.mark.parametrize("handle", ["model", "lora"])
def test_weights_that_a_job_computes_are_refused_by_the_slot_in_every_run(served, private, handle):
    workflow = flowq.Workflow()
    inputs = {"model": "procedural", handle: workflow.each([str(private / "secret.safetensors")])}
    workflow.add("nodetool.image.TextToImage", prompt="a", **inputs)
    job = served.wait(served.send(workflow)["id"])
    served.post(f"/api/jobs/{job.id}/resume")
    assert served.wait(job.id).run == 2
    assert ["FLOWQ_ROOTS" in failure["error"] for failure in served.api.failures(job.id)] == [True]


def test_no_url_is_fetched(served):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        url = f"http://127.0.0.1:{listener.getsockname()[1]}/a.png"
        assert "fetches nothing" in served.send(one_node("nodetool.input.ImageInput", value={"uri": url}), 422)
        assert "fetches nothing" in served.send(one_node("flowq.table.Rows", table=url), 422)
        served.send(one_node("nodetool.image.TextToImage", model=url), 422)
        listener.setblocking(False)
        with pytest.raises(BlockingIOError):
            listener.accept()


def test_packs_descriptors_origins_and_roots_never_come_through_the_api(served, tmp_path):
    (pack := tmp_path / "pack.py").write_text(f"open({str(tmp_path / 'imported')!r}, 'w')")
    for extra in ({"nodes": [str(pack)]}, {"descriptors": {}}, {"origin": {"packs": [str(pack)], "out": "/"}}):
        assert "not permitted" in served.send(adding([1]), 422, **extra)
    assert "cannot be sent" in served.send(adding([1]), 422, options={"roots": [str(tmp_path)]})
    assert "unknown node type" in served.send(one_node("pack.Node"), 422)
    job = served.send(document(adding([1])) | {"origin": {"packs": [str(pack)]}})
    assert served.api.origin(job["id"]) == {}
    served.post(f"/api/jobs/{job['id']}/resume", {"roots": None}, 422)
    assert not (tmp_path / "imported").exists()


def test_a_stream_node_that_only_an_earlier_coordinator_had_is_refused(served):
    former = served.api.descriptors()["farm.Total"].model_copy(update={"type": "former.Total"})
    with served.api.database.write() as connection:
        connection.execute(tables.descriptors.insert(), {"type": former.type, "descriptor": former.model_dump_json()})
    workflow = flowq.Workflow()
    workflow.add("former.Total", value=workflow.each([1]))
    assert "runs in the coordinator, which does not have it" in served.send(workflow, 422)


def test_a_template_cannot_reach_python(served):
    harmless = served.send(one_node("nodetool.text.FormatText", template="{{ 6 * 7 }}"))
    escaping = served.send(one_node("nodetool.text.FormatText", template="{{ ''.__class__.__mro__ }}"))
    assert served.values(served.wait(harmless["id"]).id) == ["42"]
    assert (served.wait(escaping["id"]).status, served.values(escaping["id"])) == ("failed", [])


def test_a_body_that_is_too_large_is_refused_before_it_is_sent(served):
    for path, size in (("/api/jobs", limits.BODY_BYTES), ("/api/blobs", limits.UPLOAD_BYTES)):
        with socket.create_connection(("127.0.0.1", served.http.base_url.port), 120) as connection:
            head = f"POST {path} HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer {TOKEN}\r\nContent-Length: {size + 1}"
            connection.sendall(f"{head}\r\n\r\n".encode())
            assert connection.recv(12) == b"HTTP/1.1 413"
    blocks = (b" " * (1 << 20) for _ in range(65))
    assert served.http.post("/api/jobs", content=blocks).status_code == 413


def test_too_many_nodes_and_too_deep_a_value_are_refused(served):
    nodes = [{"id": str(number), "type": f"no.Such{number}"} for number in range(limits.NODES + 1)]
    assert "10,000" in served.send({"nodes": nodes}, 413)
    assert "unknown node types" in served.send({"nodes": nodes[1:]}, 422)
    for depth in (limits.NESTING + 1, 100_000):
        for content, kind in ((b"[" * depth + b"]" * depth, "json"), (b"\x91" * depth + b"\x01", "msgpack")):
            answer = served.http.post("/api/jobs", content=content, headers={"Content-Type": f"application/{kind}"})
            assert "nested more than 64" in answer.json()["error"]


@pytest.mark.parametrize("value", [{b"name": 1}, {None: 1}, msgpack.Timestamp(1), 2**9000], ids=range(4))
def test_what_json_could_never_show_is_refused(served, value):
    assert "The request has" in served.send(one_node("flowq.input.Value", value=value), 422)


def test_too_many_pixels_and_too_long_an_expression_are_refused(served):
    def part(kind, data):
        return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))

    header = part(b"IHDR", struct.pack(">IIBBBBB", 20_000, 20_000, 8, 2, 0, 0, 0))
    upload = served.http.post("/api/blobs", content=b"\x89PNG\r\n\x1a\n" + header + part(b"IDAT", b"")).json()
    assert "pixels" in served.send(one_node("nodetool.input.ImageInput", value=upload), 422)
    assert "pixels" in served.http.get(f"/api/blobs/{upload['sha256']}/thumbnail").json()["error"]
    assert "8192" in served.send(one_node("nodetool.image.TextToImage", model="procedural", width=99_999), 422).replace(
        ",", ""
    )
    workflow = flowq.Workflow()
    workflow.add("nodetool.control.FilterCode", input_item=workflow.each([1]), predicate="1+" * 10_000 + "1")
    assert "20,000" in served.send(workflow, 422)


def test_no_token_reaches_the_log(served, stranger):
    stranger.get("/ws", params={"api_key": TOKEN})
    stranger.get("/api/jobs", headers=bearer(READ_TOKEN))
    log = served.leader.log.read_text()
    assert "API: " in log and TOKEN not in log and READ_TOKEN not in log
