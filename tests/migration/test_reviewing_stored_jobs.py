"""Jobs that format 1 stored are searched, filtered, compared and marked, with no coordinator."""

import tarfile
from pathlib import Path

import pytest

from flowq.farm.direct import DirectFarm
from flowq.protocol.review import ImageFilter
from flowq.protocol.review_views import GridRequest
from flowq.settings import Settings
from migration.test_stored_farms import copy_to_postgres


@pytest.fixture
def open_stored(database_url, tmp_path):
    farms = []

    def make(name, database):
        with tarfile.open(Path(__file__).with_name(name)) as archive:
            archive.extractall(tmp_path / "stored", filter="data")
        url = f"sqlite:///{tmp_path / 'stored' / database}"
        if database_url.startswith("postgresql"):
            copy_to_postgres(tmp_path / "stored" / database, url := database_url, "0001")
        farms.append(DirectFarm(Settings(home=tmp_path, database_url=url)))
        return farms[0]

    yield make
    farms[0].close()


def test_a_workflows_images_of_format_1_are_found_and_marked(open_stored):
    farm = open_stored("farm-0001.tar.xz", "flowq.db")
    only = ImageFilter.of("HILL", [f"seed={2**64 - 1}", "node=image"])
    assert [asset["key"] for asset in farm.manifest("completed", only)] == [[3]]
    assert farm.review.mark("completed", "rejected", only=only)["changed"] == 1
    assert [(a["node"], a["key"]) for a in farm.manifest("completed") if a.get("mark")] == [("image", [3])]


def test_sweeps_of_format_1_are_compared(open_stored):
    farm = open_stored("generated-0.1.0.tar.xz", "home/flowq.db")
    assert farm.review.fields("sweep")["shown"] == ["guidance", "seed"]
    for job, axes in {"sweep": (["row", "seed"], ["guidance"]), "template": (["row"], ["n"])}.items():
        grid = farm.review.grid(job, ImageFilter(), GridRequest())
        assert (grid["rows"]["fields"], grid["columns"]["fields"]) == axes
        assert {cell["count"] for row in grid["cells"] for cell in row} == {1}
    assert farm.review.mark("csv", "picked", ["out/csv/images/image-000001.png"])["changed"] == 1
    assert [asset["metadata"]["prompt"] for asset in farm.manifest("csv", ImageFilter.of(mark="picked"))] == ["a hill"]
