from pathlib import Path

import pytest

from flowq.sdk.packs import load_packs
from served_farm import ServedFarm

PACK = Path(__file__).with_name("order_nodes.py")


@pytest.fixture(scope="package")
def farm(tmp_path_factory):
    """One slot, so that the order of its work can be seen."""
    farm = ServedFarm(tmp_path_factory.mktemp("orders"))
    try:
        farm.packs.append(str(PACK))
        load_packs(farm.packs)
        farm.env["LATE_IMPORTS"] = str(farm.folder / "late-imports")
        yield farm.serve(slots=1)
    finally:
        farm.close()
