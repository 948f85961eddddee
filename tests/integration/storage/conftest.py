import pytest

from .rig import MountedFarm


@pytest.fixture(scope="package")
def _farm(tmp_path_factory, postgres):
    farm = MountedFarm(tmp_path_factory.mktemp("mounted"), postgres.new_database())
    try:
        yield farm.serve()
    finally:
        farm.close()


@pytest.fixture
def farm(_farm):
    yield _farm
    for mount in _farm.mounts.values():
        mount.mount()
