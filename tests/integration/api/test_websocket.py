"""/ws, as NodeTool's clients speak to it."""

import base64
import json
from contextlib import contextmanager

import httpx
import msgpack
import pytest
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect

import flowq
from served_farm import READ_TOKEN, TOKEN, adding, document, echoing


class Peer:
    def __init__(self, socket):
        self.socket, self.text, self.events = socket, False, []

    def receive(self):
        frame = self.socket.recv(120)
        assert isinstance(frame, str) == self.text
        return json.loads(frame) if self.text else msgpack.unpackb(frame)

    def ask(self, command, **data):
        """Its acknowledgement. The events that come before that are kept."""
        message = {"command": command, "data": data, "request_id": command}
        self.socket.send(json.dumps(message) if self.text else msgpack.packb(message))
        self.text = data["mode"] == "text" if command == "set_mode" else self.text
        while "type" in (frame := self.receive()):
            self.events.append(frame)
        assert frame["request_id"] == command
        return frame

    def ending(self):
        while not (self.events and self.events[-1]["type"] == "job_update" and "duration" in self.events[-1]):
            self.events.append(self.receive())
        return self.events[-1]


@contextmanager
def peer_of(served, token=TOKEN):
    with connect(f"ws{served.url[4:]}/ws?api_key={token}", proxy=None, open_timeout=120) as socket:
        yield Peer(socket)


@pytest.fixture
def peer(served):
    with peer_of(served) as peer:
        yield peer


def swatch():
    workflow = flowq.Workflow()
    workflow.output("image", workflow.add("farm.Swatch", number=7))
    return document(workflow)


@pytest.mark.parametrize("mode", ["binary", "text"])
def test_a_job_runs_and_its_last_update_holds_the_outputs(peer, mode):
    assert "message" in peer.ask("set_mode", mode=mode)
    answer = peer.ask("run_job", graph=document(adding([1, 2])), workflow_id="theirs", params=None, concurrent=True)
    ending = peer.ending()
    assert (ending["status"], ending["result"]) == ("completed", {"outputs": {"sum": [2, 3]}})
    assert {(event["job_id"], event["workflow_id"]) for event in peer.events} == {(answer["job_id"], "theirs")}
    assert [event["index"] for event in peer.events if event["type"] == "generation_complete"] == [0, 1]


def test_an_image_is_a_link_that_opens_only_itself_and_in_text_mode_a_data_uri(served, peer):
    job = peer.ask("run_job", graph=swatch())["job_id"]
    (image,) = peer.ending()["result"]["outputs"]["image"]
    with httpx.Client(trust_env=False, timeout=120) as http:
        content = http.get(image["uri"]).raise_for_status().content
        for path in ("/api/jobs", f"/api/blobs/{'0' * 64}"):
            assert http.get(f"{served.url}{path}?{image['uri'].partition('?')[2]}").status_code == 401
    peer.events.clear()
    peer.ask("set_mode", mode="text")
    peer.ask("reconnect_job", job_id=job)
    uri = peer.ending()["result"]["outputs"]["image"][0]["uri"]
    assert uri == f"data:image/png;base64,{base64.b64encode(content).decode()}"


def test_a_job_outlives_its_connection_and_is_replayed_from_last_seq(served):
    with peer_of(served) as first:
        job = first.ask("run_job", graph=document(echoing()), job_id="from-nodetool")["job_id"]
        first.ask("stream_input", job_id=job, input="items", value="a", handle="output")
    with peer_of(served) as second:
        assert job in [active["job_id"] for active in second.ask("get_status")["active_jobs"]]
        second.ask("reconnect_job", job_id=job, last_seq=1)
        second.ask("stream_input", job_id=job, input="items", value=None)
        second.ask("end_input_stream", job_id=job, input="items")
        ending = second.ending()
        assert second.ask("get_status", job_id=job)["status"] == "completed"
    assert (second.events[0]["type"], second.events[0]["status"]) == ("job_resumed", "running")
    assert [event["job_seq"] for event in second.events if "job_seq" in event] == list(range(2, ending["job_seq"] + 1))
    assert ending["result"]["outputs"] == {"echo": ["a", None]}


def test_a_job_is_cancelled_and_terminal_detail_sends_only_its_updates(peer):
    job = peer.ask("run_job", graph=document(echoing()), execution_options={"event_detail": "terminal"})["job_id"]
    peer.ask("cancel_job", job_id=job)
    assert peer.ending()["status"] == "cancelled"
    assert {event["type"] for event in peer.events} == {"job_update"}


def test_a_refused_graph_is_an_error_and_a_failed_job(peer):
    assert "unknown node type" in peer.ask("run_job", graph={"nodes": [{"id": "a", "type": "b"}]}, job_id="c")["error"]
    failed = peer.receive()
    assert (failed["status"], failed["job_id"], len(failed["validation_issues"])) == ("failed", "c", 1)


def test_bad_messages_get_errors_and_the_connection_goes_on(peer):
    for frame in (b"\xc1", "{", "[]", "{}", '{"command": "get_status", "data": 3}', b"\x91" * 5000):
        peer.socket.send(frame)
        assert "server failed" not in peer.receive()["error"]
    assert 'Did you mean "run_job"' in peer.ask("run_jobs")["error"]
    assert "needs a graph" in peer.ask("run_job", workflow_id="saved")["error"]
    assert "There is no job" in peer.ask("cancel_job", job_id="absent")["error"]
    peer.socket.send('{"type": "ping"}')
    assert peer.receive()["type"] == "pong"


def test_it_needs_a_token_and_the_read_token_only_reads(served):
    with pytest.raises(InvalidStatus), peer_of(served, "wrong"):
        pass
    headers = {"Authorization": f"Bearer {READ_TOKEN}"}
    with connect(f"ws{served.url[4:]}/ws", additional_headers=headers, proxy=None) as socket:
        assert "active_jobs" in Peer(socket).ask("get_status")
        for command in ("run_job", "cancel_job", "stream_input", "end_input_stream"):
            assert "may only read" in Peer(socket).ask(command, job_id="any")["error"]
    assert TOKEN not in served.leader.log.read_text() and "wrong" not in served.leader.log.read_text()
