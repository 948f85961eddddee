import re
import tomllib

import pytest

from checkout import CHECKOUT
from flowq.extras import MissingExtra, require


def test_a_missing_extra_gives_the_command_that_installs_it():
    with pytest.raises(MissingExtra) as raised:
        require("no_such_package.parquet", "parquet", "Reading a.parquet")
    assert str(raised.value) == (
        "Reading a.parquet needs flowq's parquet extra. In flowq's folder, run: pip install '.[parquet]'"
    )


def test_an_extra_that_is_installed_but_broken_says_why(tmp_path, monkeypatch):
    (tmp_path / "half_installed.py").write_text("import its_missing_library")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(MissingExtra, match=r"cannot be imported \(No module named 'its_missing_library'\)"):
        require("half_installed", "heic", "Reading a.heic")


def test_every_package_of_every_extra_is_pinned_and_the_tests_have_the_readers():
    extras = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
    names = {extra: {re.match(r"[\w-]+", line)[0] for line in lines} for extra, lines in extras.items()}
    pinned = {line.partition("==")[0] for line in (CHECKOUT / "constraints.txt").read_text().splitlines()}
    assert set().union(*names.values()) <= pinned
    assert names["heic"] | names["parquet"] | names["yaml"] <= names["test"]
