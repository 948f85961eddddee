"""Each module shares one farm, which its `rig_options` describe and which is mended before every test."""

import pytest

from faults.rig import Rig


@pytest.fixture(scope="module")
def rig_options():
    return {}


@pytest.fixture(scope="module")
def _rig(tmp_path_factory, rig_options):
    rig = Rig(tmp_path_factory.mktemp("rig"), **rig_options)
    yield rig
    rig.close()


@pytest.fixture
def farm(_rig):
    return _rig.mend()
