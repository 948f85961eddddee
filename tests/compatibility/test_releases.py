"""A program written against any recorded release still finds all that it used."""

from pathlib import Path

import pytest

from compatibility.breaks import breaks
from compatibility.facts import from_text, to_text
from compatibility.surface import describe

RELEASES = sorted(Path(__file__).with_name("releases").glob("*.txt"))


@pytest.fixture(scope="module")
def current():
    return describe()


def test_the_first_release_is_recorded():
    assert "0.1.0" in [release.stem for release in RELEASES]


@pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.stem)
def test_nothing_that_a_release_offered_is_broken(release, current):
    if found := breaks(from_text(release.read_text(encoding="utf-8")), current):
        pytest.fail("\n".join([f"These break programs written against {release.stem}:", *found]), pytrace=False)


def test_a_recorded_surface_reads_back_the_same(current):
    assert from_text(to_text(current)) == current
