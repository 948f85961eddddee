"""Fixtures that start real servers and processes, and end them by id."""

import os

import pytest

from farms import LiveFarm, Shell, url_of
from servers import Postgres, Valkey


@pytest.fixture(autouse=True, scope="session")
def _no_farm_of_the_user():
    for name in [name for name in os.environ if name.startswith("FLOWQ_") and not name.startswith("FLOWQ_TEST_")]:
        del os.environ[name]


@pytest.fixture(scope="session")
def postgres():
    """Shared: a test that stops PostgreSQL starts its own."""
    server = Postgres()
    yield server
    server.remove()


@pytest.fixture(params=["sqlite", "postgresql"])
def database_url(request, tmp_path):
    if request.param == "sqlite":
        return f"sqlite:///{tmp_path}/flowq.db"
    return request.getfixturevalue("postgres").new_database()


@pytest.fixture
def valkey():
    server = Valkey()
    yield server
    server.stop()


@pytest.fixture
def shell(tmp_path):
    """The `flowq` command with nothing set up, in a folder with a space in its name."""
    shell = Shell(tmp_path / "my work")
    yield shell
    shell.close()


def _farms(tmp_path_factory):
    farms = []

    def make(database=None, packs=(), **env):
        farms.append(LiveFarm(tmp_path_factory.mktemp("farm"), database, packs, **env))
        return farms[-1]

    yield make
    for farm in farms:
        farm.close()


@pytest.fixture
def make_farm(tmp_path_factory):
    """Makes a LiveFarm that lasts for the test."""
    yield from _farms(tmp_path_factory)


@pytest.fixture(scope="module")
def make_shared_farm(tmp_path_factory):
    """Makes a LiveFarm that lasts for the module."""
    yield from _farms(tmp_path_factory)


@pytest.fixture(scope="session")
def served(tmp_path_factory):
    """A farm with its API and two slots, shared by every test that does not harm it."""
    from served_farm import ServedFarm

    farm = ServedFarm(tmp_path_factory.mktemp("served"))
    try:
        yield farm.serve(slots=2)
    finally:
        farm.close()


@pytest.fixture(scope="session")
def dashboard_farm(tmp_path_factory):
    """The farm that the tests with a browser share. It has one slot, and its address is `url`."""
    import dashboard_nodes
    import lineage_nodes
    from browsers import FULL, READ

    packs = [lineage_nodes.__file__, dashboard_nodes.__file__]
    farm = LiveFarm(tmp_path_factory.mktemp("dashboard"), None, packs, FLOWQ_TOKEN=FULL, FLOWQ_READ_TOKEN=READ)
    try:
        coordinator = farm.coordinator("--port", 0)
        farm.worker("--name", "one", "--tags", "gpu,a100")
        farm.wait_for_slots(1)
        farm.url = url_of(coordinator)
        yield farm
    finally:
        farm.close()
