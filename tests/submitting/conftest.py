"""The HTTP server in this process, on a farm that has no coordinator: it takes jobs, and runs none."""

import pytest
from starlette.testclient import TestClient

from flowq.farm.direct import DirectFarm
from flowq.server.app import create_app
from flowq.server.tokens import Tokens
from flowq.settings import Settings
from served_farm import READ_TOKEN, TOKEN


@pytest.fixture(scope="session")
def idle_farm(tmp_path_factory):
    folder = tmp_path_factory.mktemp("idle")
    (folder / "root").mkdir()
    farm = DirectFarm(Settings(home=folder / "home", roots=[folder / "root"]))
    yield farm
    farm.close()


@pytest.fixture
def app(idle_farm):
    return create_app(idle_farm, Tokens(TOKEN, READ_TOKEN))


@pytest.fixture(scope="session")
def api(idle_farm):
    app = create_app(idle_farm, Tokens(TOKEN, READ_TOKEN))
    with TestClient(app, headers={"Authorization": f"Bearer {TOKEN}"}) as client:
        yield client
