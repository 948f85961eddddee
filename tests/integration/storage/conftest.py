import pytest

from .rig import MountedFarm


@pytest.fixture(scope="package")
def _farm(tmp_path_factory, postgres):
    farm = MountedFarm(tmp_path_factory.mktemp("mounted"), postgres.new_database())
    try:
        yield farm.serve()
    finally:
        farm.close()


@pytest.fixture(scope="module")
def _lent_farm(_farm):
    with _farm.lent() as farm:
        yield farm


@pytest.fixture
def farm(_lent_farm):
    yield _lent_farm
    for mount in _lent_farm.mounts.values():
        mount.mount()
