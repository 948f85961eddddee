"""The generated pages can say only what the code does, so every built-in node and public name must be described."""

import re

import pytest

import flowq
from checkout import DOCS
from tools.reference.builtin_nodes import built_in_nodes
from tools.reference.docstrings import markdown_of
from tools.reference.members import own_doc
from tools.reference.python import blocking_twin, public_members, public_objects


def headings(page):
    return set(re.findall(r"^### (.*)$", (DOCS / f"reference/{page}.md").read_text(encoding="utf-8"), re.MULTILINE))


def test_every_built_in_node_has_a_description_and_an_entry():
    nodes = built_in_nodes()
    assert [node.type for node in nodes if not node.descriptor.description.endswith(".")] == []
    assert headings("builtin-nodes") >= {node.type for node in nodes} and len(nodes) > 100


def undescribed(thing):
    """An asynchronous method may leave its description to the blocking one."""
    if not own_doc(thing):
        yield thing.__name__
    if isinstance(thing, type):
        shared = {member.name for member in public_members(twin)} if (twin := blocking_twin(thing)) else ()
        for member in public_members(thing):
            if member.kind != "field" and not member.doc and member.name not in shared:
                yield f"{thing.__name__}.{member.name}"


def test_every_public_name_and_all_that_it_returns_has_a_description_and_an_entry():
    objects = public_objects()
    assert [name for thing in objects.values() for name in undescribed(thing)] == []
    assert headings("python") == objects.keys() >= {"Source", "Channels", *(f"flowq.{n}" for n in flowq.__all__)}


class Bare(flowq.Workflow):
    def draw(self):
        pass

    @property
    def size(self):
        pass


def test_an_inherited_docstring_is_no_description():
    assert list(undescribed(Bare)) == ["Bare", "Bare.draw", "Bare.size"]


@pytest.mark.parametrize(
    ("docstring", "markdown"),
    [
        ("One\nline.\n\nTwo:\n- a\n  b\n- c", "One line.\n\nTwo:\n\n- a b\n- c"),
        ("See:\n\n```python\nif a:\n\n    b\n```\n\nEnd.", "See:\n\n```python\nif a:\n\n    b\n```\n\nEnd."),
    ],
)
def test_a_docstrings_lists_and_code_keep_their_form(docstring, markdown):
    assert markdown_of(docstring) == markdown
