from pathlib import Path

import pytest

from served_farm import ServedFarm

PACK = Path(__file__).with_name("order_nodes.py")


@pytest.fixture(scope="package")
def _farm(tmp_path_factory):
    """One slot, so that the order of its work can be seen."""
    farm = ServedFarm(tmp_path_factory.mktemp("options"), packs=[PACK])
    try:
        yield farm.serve(slots=1)
    finally:
        farm.close()


@pytest.fixture(scope="module")
def farm(_farm):
    with _farm.lent() as farm:
        yield farm
