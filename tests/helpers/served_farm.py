"""A live farm that is reached over HTTP, as from another machine."""

from pathlib import Path

import httpx

import flowq
from checkout import PACKS
from farms import LiveFarm, url_of
from flowq.graph.builder import graph_of
from flowq.protocol.values import MSGPACK, pack, unpack

TOKEN, READ_TOKEN = "the-full-token", "the-reading-token"


def document(workflow):
    return graph_of(workflow).document()


def adding(values, b=1):
    workflow = flowq.Workflow("adding")
    workflow.output("sum", workflow.add("farm.Add", id="add", a=workflow.each(values), b=b))
    return workflow


def echoing():
    """Whatever is pushed into "items" comes out as "echo"."""
    workflow = flowq.Workflow("echoing")
    workflow.output("echo", workflow.add("flowq.input.Stream", id="items"))
    return workflow


class ServedFarm(LiveFarm):
    def __init__(self, folder, database=None, packs=(), **env):
        self.root = Path(folder) / "root"
        self.root.mkdir(parents=True)
        tokens = {"FLOWQ_TOKEN": TOKEN, "FLOWQ_READ_TOKEN": READ_TOKEN}
        packs = [PACKS / "farm_nodes.py", *packs]
        super().__init__(folder, database, packs, FLOWQ_ROOTS=str(self.root), **tokens | env)
        self.http = httpx.Client(headers={"Authorization": f"Bearer {TOKEN}"}, timeout=120, trust_env=False)

    def serve(self, slots, port=0):
        self.leader = self.coordinator("--port", port)
        if slots:
            self.worker("--tags", "gpu", slots=slots)
        self.url = self.http.base_url = url_of(self.leader)
        self.client = flowq.Client(self.url, TOKEN)
        self.remote = {"FLOWQ_URL": self.url, "FLOWQ_TOKEN": TOKEN}
        self.http.get("/readyz").raise_for_status()
        if slots:
            self.wait_for_slots(slots)
        return self

    def post(self, path, body=None, status=200):
        """In msgpack. Returns the answer, or an error's text."""
        answer = self.http.post(path, content=pack(body), headers={"Content-Type": MSGPACK, "Accept": MSGPACK})
        assert answer.status_code == status, answer.text
        return unpack(answer.content) if answer.is_success else answer.json()["error"]

    def send(self, workflow, status=200, **fields):
        graph = workflow if isinstance(workflow, dict) else document(workflow)
        return self.post("/api/jobs", {"graph": graph, **fields}, status)

    def pages(self, path, **query):
        items, cursor = [], {}
        while True:
            page = self.http.get(path, params=query | cursor).raise_for_status().json()
            items += page["items"]
            if not page["next"]:
                return items
            cursor = {"cursor": page["next"]}

    def close(self):
        self.http.close()
        super().close()
