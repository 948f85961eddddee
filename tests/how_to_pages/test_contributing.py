import re

from checkout import CHECKOUT, TESTS
from how_to import path_of

TEXT = path_of("CONTRIBUTING").read_text(encoding="utf-8")


def in_the_table(heading):
    rows = TEXT.partition(f"| {heading} |")[2].partition("\n\n")[0].splitlines()
    return {name for row in rows[2:] for name in re.findall(r"`(\w+)`", row.split("|")[1])}


def test_the_example_of_a_nodes_test_passes(how_to):
    (step,) = how_to("CONTRIBUTING", own_farm=True).run()
    assert "assert tester" in step.script


def test_the_maps_have_every_package_and_every_folder_of_tests():
    packages = {path.parent.name for path in CHECKOUT.glob("flowq/*/__init__.py")}
    modules = {path.stem for path in CHECKOUT.glob("flowq/[!_]*.py")}
    assert in_the_table("In `flowq/`") == packages - {"nodes"} | modules
    files = [*TESTS.glob("*/**/*.py"), *TESTS.glob("*/*.png")]
    assert in_the_table("In `tests/`") == {path.relative_to(TESTS).parts[0] for path in files}


def test_the_targets_and_files_that_it_names_exist():
    targets = {target for named in re.findall(r"`make ([^`]+)`", TEXT) for target in named.split()}
    assert "check" in targets and targets <= set(re.findall(r"^([\w-]+):", (CHECKOUT / "Makefile").read_text(), re.M))
    paths = re.findall(r"`((?:flowq|workers)/[\w./]+)`", TEXT)
    assert paths and [path for path in paths if not (CHECKOUT / path).exists()] == []
