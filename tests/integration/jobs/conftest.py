"""One farm on PostgreSQL, with two slots."""

from contextlib import closing

import pytest

import farm_nodes as nodes
from farms import LiveFarm

from .bench import Bench


@pytest.fixture(scope="package")
def _farm(tmp_path_factory, postgres):
    with closing(LiveFarm(tmp_path_factory.mktemp("jobs"), postgres.new_database(), [nodes.__file__])) as farm:
        yield farm.started(slots=2)


@pytest.fixture(scope="module")
def farm(_farm):
    with _farm.lent() as farm:
        yield farm


@pytest.fixture
def bench(tmp_path):
    return Bench(tmp_path)
