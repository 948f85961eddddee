import itertools

import pytest

from flowq.farm.direct import DirectFarm
from flowq.settings import Settings
from stored_images import add_assets, add_empty_job

_ids = itertools.count()


@pytest.fixture(scope="module", params=["sqlite", "postgresql"])
def stored(request, tmp_path_factory):
    """A farm that is only a database. Each test makes jobs of its own in it."""
    url = request.getfixturevalue("postgres").new_database() if request.param == "postgresql" else None
    farm = DirectFarm(Settings(home=tmp_path_factory.mktemp("stored"), database_url=url))
    yield farm
    farm.close()


@pytest.fixture
def job_of(stored):
    """Makes a job whose images have those metadata, under the keys 0, 1 and so on."""

    def make(metadata=(), status="completed"):
        add_empty_job(stored, job_id := f"job-{next(_ids)}", status)
        add_assets(stored, job_id, (([key], each) for key, each in enumerate(metadata)))
        return job_id

    return make


@pytest.fixture
def new_reader(stored):
    """Opens the same farm as another process would, with nothing in memory."""
    farms = []

    def make():
        farms.append(DirectFarm(stored.settings))
        return farms[-1]

    yield make
    for farm in farms:
        farm.close()
