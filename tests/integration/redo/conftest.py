import uuid
from contextlib import closing, contextmanager

import pytest

from checkout import PACKS
from comfyui_stand_in import comfyui
from commands import Terminal
from served_farm import ServedFarm


@contextmanager
def _farm(folder):
    """Served, with a plain slot and one that uses a ComfyUI stand-in."""
    with closing(ServedFarm(folder, packs=[PACKS / "redo_nodes.py"])) as farm, comfyui() as server:
        farm.worker("--comfyui", server.url, slots=1)
        farm.serve(slots=0).wait_for_slots(2)
        yield farm


@pytest.fixture(scope="module")
def farm(lasting_farms):
    with lasting_farms.lent(_farm) as farm:
        yield farm


class Project(Terminal):
    """One job, and its folder `out`."""

    def __init__(self, folder, farm, remote=False):
        super().__init__(folder, farm, remote)
        self.id = f"job-{uuid.uuid4().hex[:8]}"

    def write(self, names, note="x"):
        rows = "".join(f"a hill {name} of {self.id},{name},{note}\n" for name in names)
        (self.folder / "table.csv").write_text(f"prompt,sku,note\n{rows}")

    def generate(self, *options, model="procedural", table="table.csv", job=None):
        fixed = (table, "--model", model, "--size", 16, "--job-id", job or self.id, "--out", job or "out")
        return self.flowq("generate", *fixed, *options)

    def run(self, workflow, *options, status=0):
        workflow.save(self.folder / "flow.json")
        return self.flowq("run", "flow.json", "--job-id", self.id, "--out", "out", *options, status=status)

    def mark(self, mark, *files):
        """Elsewhere, as in the dashboard, so that the folder knows nothing of it."""
        self.farm.api.review.mark(self.id, mark, images=list(files))

    def redo(self, *files, status=0):
        if files:
            self.mark("rejected", *files)
        return self.flowq("redo", self.id, "--out", "out", status=status)

    def lines(self, out="out"):
        return {line["file"]: line for line in self.manifest(out)}

    def changed_by(self, action):
        """The files that have other content afterwards. None may come or go."""
        before = self.files("out")
        action()
        after = self.files("out")
        assert before.keys() == after.keys()
        return sorted(name for name in after if after[name] != before[name])

    def calls(self):
        """The node and key of each invocation that a slot has run, over all the job's runs."""
        events = self.farm.events(self.id, "generation_complete")
        return [(event["node_id"], *event["key"]) for event in events if event["worker"]]


@pytest.fixture
def make_project(tmp_path):
    return lambda farm, remote=False: Project(tmp_path, farm, remote)


@pytest.fixture
def project(make_project, farm):
    project = make_project(farm)
    project.write("abc")
    return project
