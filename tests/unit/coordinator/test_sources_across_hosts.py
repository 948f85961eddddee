"""Which differences between a submitter's node and a worker's keep the worker from its work."""

import ast
import sys

import pytest

from editions import described
from flowq.protocol.descriptors import Descriptor
from flowq.sdk import sources
from flowq.sdk.sources import source_of

NODE = '''
from . import style
import common
TEMPLATE = """
# Subject

{}
"""
STEPS = 1
STEPS = 2
def node(prompt):
    from host_settings import FOLDER
    return TEMPLATE.format(f"{prompt:>{STEPS}}", style.NAME, common.join(FOLDER))
'''
FILES = {
    "pack/__init__.py": "",
    "pack/nodes.py": NODE,
    "pack/style.py": "NAME = 'ink'\n",
    "common.py": "def join(folder): ...\n",
    "host_settings.py": "FOLDER = '/models'\n",
}


def revision(folder, old="", new="", files=FILES):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text.replace(old, new))
    return Descriptor(type="a.B", source=source_of(folder / "pack/nodes.py", "node").digest).revision


@pytest.mark.parametrize(
    ("old", "new", "is_same", "serves"),
    [
        ("STEPS = 2", "STEPS = 2  # noqa", True, True),
        ("'ink'", '(\n    "ink"\n)', True, True),
        ("# Subject", "# Style", False, False),
        ("Subject\n\n", "Subject\n", False, False),
        ("STEPS = 1\nSTEPS = 2", "STEPS = 2\nSTEPS = 1", False, False),
        ("'ink'", "'oil'", False, False),
        ("/models", "/mnt/models", False, True),
    ],
)
def test_only_what_a_nodes_own_package_does_keeps_a_worker_from_it(tmp_path, old, new, is_same, serves):
    needed, theirs = revision(tmp_path / "here"), revision(tmp_path / "there", old, new)
    assert (theirs == needed, theirs.serves(needed)) == (is_same, serves)


@pytest.mark.parametrize("body", ["...", "pass", '"It runs on the workers."', "raise NotImplementedError('no torch')"])
def test_a_submitter_with_a_stub_of_a_node_is_served_by_the_real_one(tmp_path, body):
    (stub := tmp_path / "stub.py").write_text(f"def node(prompt):\n    {body}\n")
    source = source_of(stub, "node")
    needed = Descriptor(type="a.B", source=source.digest, pins_source=not source.is_stub).revision
    assert revision(tmp_path).serves(needed)
    assert not source_of(tmp_path / "pack/nodes.py", "node").is_stub


@pytest.mark.parametrize("folder", ["site-packages", "target"])
def test_an_installed_pack_serves_a_job_from_its_checkout_and_its_libraries_are_not_read(tmp_path, folder):
    installed = revision(tmp_path / folder, files=FILES | {"common-1.dist-info/METADATA": ""})
    assert installed.serves(revision(tmp_path / "checkout"))
    assert tmp_path / folder / "common.py" not in sources.loaded


def test_what_later_pythons_add_to_a_syntax_tree_is_no_edit():
    [function] = ast.parse("def node(x): return f'{x:>{x}}'").body
    _, before = sources._flatten(function)
    function._fields, function.type_params = (*function._fields, "type_params"), []
    function.body[0].value.values[0].format_spec.values.append(ast.Constant(""))
    assert sources._flatten(function)[1] == before


@pytest.mark.parametrize(
    "code",
    [
        "def logged(f): return lambda **given: f(**given)\n@flowq.node('w.N')\n@logged\ndef node(): return {}",
        "def make(n): return lambda: n\nflowq.node('w.N')(make({}))",
        "import functools\nflowq.node('w.N')(functools.partial(lambda n: n, {}))",
    ],
    ids=["wrapper", "closure", "partial"],
)
def test_an_edit_behind_a_wrapper_counts(tmp_path, code):
    first, same, edited = (described(tmp_path, "import flowq\n" + code.format(n))["w.N"].source for n in (1, 1, 2))
    assert first == same != edited


def test_a_librarys_function_is_not_tied_to_the_librarys_version(tmp_path, monkeypatch):
    def source(version):
        (library := tmp_path / version / "site-packages").mkdir(parents=True)
        (library / "some_library.py").write_text(f"def tidy(text): return {version}")
        monkeypatch.syspath_prepend(library)
        found = described(tmp_path, "import flowq, some_library\nflowq.node('w.N')(some_library.tidy)")["w.N"]
        del sys.modules["some_library"]
        return found.source

    assert source("1") == source("2")
