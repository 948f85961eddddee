"""Fixtures that start real servers and processes, and end them by id. No module sees what another has left."""

import gc
import os
import signal
import sys
from contextlib import closing, contextmanager
from unittest import mock

import pytest

from checkout import TESTS
from farms import LiveFarm, Shell
from flowq.sdk import registry
from flowq.sdk.packs import load_packs
from lasting_farms import LastingFarms
from servers import Postgres, Valkey

_ENVIRONMENT = pytest.StashKey()


def pytest_configure(config):
    """Before any test module is imported, since libraries read their variables when they are."""
    for name in [name for name in os.environ if name.startswith("FLOWQ_") and not name.startswith("FLOWQ_TEST_")]:
        del os.environ[name]
    os.environ.update(HF_HUB_OFFLINE="1", HF_HUB_DISABLE_TELEMETRY="1", DO_NOT_TRACK="1")
    os.environ["OMP_NUM_THREADS"] = "1"  # torch's threads spin while they wait for each other, and tests share cores.
    config.stash[_ENVIRONMENT] = dict(os.environ)
    # A shell makes its background jobs ignore Ctrl-C, and the commands that tests interrupt would inherit that.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    load_packs()


def _is_in_a_slow_folder(path):
    """The tutorial is followed by `make test`, and the how-to pages are not."""
    if path.is_relative_to(TESTS / "how_to_pages"):
        return path.name not in ("test_tutorial.py", "test_contributing.py", "test_pages.py")
    return any(path.is_relative_to(TESTS / folder) for folder in ("browser", "chaos", "models"))


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Whatever needs torch, a trained model or Chromium is slow, so `make test` takes the same time without them."""
    slow_files = set(filter(_is_in_a_slow_folder, {item.path for item in items}))
    for item in items:
        needs = list(item.iter_markers("needs"))
        for need in needs:
            item.add_marker(pytest.mark.skipif(not need.args[0], **need.kwargs))
        if needs or item.path in slow_files:
            item.add_marker(pytest.mark.slow)


def pytest_collection_finish():
    """Otherwise each full collection of garbage would look through all the tests and what they import."""
    gc.freeze()


def _has_torch():
    """The real one. Tests put stand-ins under its own name."""
    return "torch._C" in sys.modules


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    had_torch = _has_torch()
    result = yield
    if _has_torch() and not (had_torch or item.get_closest_marker("slow")):
        pytest.fail("This test imports torch, so mark it with tiny_pipeline's needs_diffusers.")
    return result


@pytest.fixture(autouse=True, scope="module")
def _process_as_it_was(request, tmp_path_factory):
    """Takes back a module's changes to the environment, and the nodes that it defined in functions or scratch files.

    The checkout's own packs stay, as any import does. No two of them can have the same node type.
    """
    scratch, known = str(tmp_path_factory.getbasetemp()), dict(registry.definitions)

    def is_scratch(path):
        return str(path).startswith(scratch)

    with mock.patch.dict(os.environ):
        yield
    for name, definition in list(registry.definitions.items()):
        file = registry.file_of(definition)
        if is_scratch(file) or file == request.path:
            del registry.definitions[name]
    registry.definitions.update(known)
    for name, module in list(sys.modules.items()):
        if is_scratch(getattr(module, "__dict__", {}).get("__file__")):
            del sys.modules[name]
    sys.path[:] = [folder for folder in sys.path if not is_scratch(folder)]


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
def lasting_farms(tmp_path_factory):
    farms = LastingFarms(tmp_path_factory)
    yield farms
    farms.close(idle_for=0)


@pytest.fixture(autouse=True, scope="module")
def _close_idle_farms(lasting_farms):
    yield
    lasting_farms.close()


@contextmanager
def _served_farm(folder, environment):
    from served_farm import ServedFarm

    # A test may ask for it late, when it has already set variables of its own.
    with mock.patch.dict(os.environ, environment, clear=True):
        farm = ServedFarm(folder)
    with closing(farm):
        yield farm.serve(slots=2)


@pytest.fixture(scope="module")
def served(lasting_farms, pytestconfig):
    """A farm with its API and two slots, for tests that do not harm it. Each module finds it empty."""
    with lasting_farms.lent(_served_farm, pytestconfig.stash[_ENVIRONMENT]) as farm:
        yield farm
