"""Which edits change a node, and what a program that has loaded it then gets."""

import sys

import pytest

import flowq
from editions import described
from flowq.pinning.code import refuse_edited
from flowq.protocol.identity import cache_key
from flowq.sdk.packs import load_packs
from flowq.sdk.registry import definitions
from flowq.sdk.sources import source_of

FILES = {
    "pack.py": """
import os
import whole
from parts import used
from kit.tools import tool

SCALE = 2
TABLE = {}
TABLE.update(red=1)
prompt = "a fox"

def helper(value):
    return value * SCALE

@decorate(cache=True)
def node(prompt, size=8):
    # Says why.
    from late import later
    return helper(size) + TABLE[prompt] + used() + whole.anything() + later() + tool()

def other():
    return 100

if __name__ == "__main__":
    SCALE = 200
""",
    "parts.py": "def used():\n    return 3\n\ndef unused():\n    return 300\n",
    "whole.py": "def anything():\n    return 4\n",
    "late.py": "def later():\n    return 5\n",
    "kit/__init__.py": "",
    "kit/tools.py": "from .inner import *\n\ndef tool():\n    return deep()\n",
    "kit/inner.py": "def deep():\n    return 6\n",
}


def written(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    return source_of(folder / "pack.py", "node")


@pytest.mark.parametrize(
    ("old", "new", "counts"),
    [
        *[(old, new, True) for old, new in [("size=8", "size=9"), ("cache=True", "cache=False"), ("red=1", "red=2")]],
        *[(old, new, True) for old, new in [("SCALE = 2\n", "SCALE = 3\n"), ("* SCALE", "+ SCALE"), ("def o", "de o")]],
        *[(f"return {number}\n", "return 0\n", True) for number in (3, 4, 5, 6)],
        *[(f" {number}\n", " 0\n", False) for number in (100, 200, 300)],
        ("a fox", "an owl", False),
        ("Says why.", "Says more.\n\n", False),
        ("import used", "import used, unused", False),
        ("\n", "\r\n", False),
    ],
)
def test_an_edit_counts_if_the_node_can_reach_it(tmp_path, old, new, counts):
    source = written(tmp_path / "here", FILES)
    assert written(tmp_path / "there", FILES).digest == source.digest
    edited = {name: text.replace(old, new) for name, text in FILES.items()}
    assert edited != FILES
    written(tmp_path / "here", edited)
    assert source.is_edited == counts


def test_a_library_beside_an_installed_pack_is_not_its_source(tmp_path):
    source = written(tmp_path / "site-packages", FILES)
    written(tmp_path / "site-packages", {"whole.py": "upgraded = True"})
    assert not source.is_edited


def test_a_program_is_refused_an_edited_node_until_it_names_the_pack_again(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path[:])
    (tmp_path / "again_parts.py").write_text("FACTOR = 2\n")
    (pack := tmp_path / "again.py").write_text(
        "import flowq\nfrom again_parts import FACTOR\n@flowq.node('again.Node')\ndef node(factor=FACTOR): ..."
    )
    load_packs([str(pack)])
    try:
        (tmp_path / "again_parts.py").write_text("FACTOR = 3\n")
        with pytest.raises(flowq.FlowqError, match="has been edited since it was loaded"):
            refuse_edited(["again.Node"])
        load_packs([str(pack)])
        refuse_edited(["again.Node"])
        assert definitions["again.Node"].descriptor.defaults == {"factor": 3}
    finally:
        del definitions["again.Node"]


def test_a_gained_input_is_left_out_of_the_key_only_at_its_first_default(tmp_path):
    def edition(parameters, earlier=None, version=1):
        code = f"import flowq\n@flowq.node('gain.Node', cache=True, version={version})\ndef node({parameters}): ..."
        descriptor = described(tmp_path, code)["gain.Node"]
        return descriptor.following(earlier) if earlier else descriptor

    def key(descriptor, **inputs):
        return cache_key(descriptor, {"a": 1, **inputs}, None)

    first = edition("a")
    second = edition("a, b=1", first)
    third = edition("a, b=1, c=None", second)
    changed = edition("a, b=2, c=None", third)
    returned = edition("a, b=2", edition("a", second))
    assert {key(second), key(second, b=1), key(third), key(changed, b=1), key(returned, b=1)} == {key(first)}
    assert key(third, b=2) == key(second, b=2) == key(changed) == key(returned) != key(first)
    assert key(first) not in {key(second, b=True), key(edition("a, b=1", first, 2)), key(edition("a, b", first), b=1)}
