"""The HTTP server in this process, on a farm that has no coordinator: it takes jobs, and runs none."""

import tempfile

import pytest
from starlette.testclient import TestClient

from flowq.farm.direct import DirectFarm
from flowq.server.access.tokens import Tokens
from flowq.server.app import create_app
from flowq.server.generating.process import GenerateRequest, answer_or_error
from flowq.server.generating.routes import GenerateProcesses
from flowq.settings import Settings
from served_farm import READ_TOKEN, TOKEN


@pytest.fixture(scope="module")
def idle_farm(tmp_path_factory):
    folder = tmp_path_factory.mktemp("idle")
    (folder / "root").mkdir()
    farm = DirectFarm(Settings(home=folder / "home", roots=[folder / "root"]))
    yield farm
    farm.close()


@pytest.fixture
def app(idle_farm):
    return create_app(idle_farm, Tokens(TOKEN, READ_TOKEN))


@pytest.fixture
def in_process(idle_farm, monkeypatch):
    """Does what the process of `POST /api/generate` does, without the second that it takes to start one."""

    def outcome(request, folder):
        for name in ("uploads", "scratch"):
            (folder / name).mkdir(parents=True)
        work = GenerateRequest(request, idle_farm.settings, folder)
        work._farm = idle_farm
        with monkeypatch.context() as meanwhile:
            meanwhile.setattr(tempfile, "tempdir", str(folder / "scratch"))
            return work.files.without_folder(answer_or_error(work))

    async def run(_, request, folder):
        return outcome(request, folder)

    monkeypatch.setattr(GenerateProcesses, "_run", run)
    return outcome


@pytest.fixture(scope="module")
def api(idle_farm):
    app = create_app(idle_farm, Tokens(TOKEN, READ_TOKEN))
    with TestClient(app, headers={"Authorization": f"Bearer {TOKEN}"}) as client:
        yield client
