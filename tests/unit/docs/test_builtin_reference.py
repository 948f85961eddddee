import re

import flowq.nodes  # noqa: F401
from checkout import DOCS
from flowq.sdk.registry import definitions

REFERENCE = (DOCS / "reference/builtin-nodes.md").read_text(encoding="utf-8")
ELSEWHERE = {"TextToImage", "ImageToImage"}


def test_the_reference_names_every_node_of_the_families_that_it_covers():
    sections = dict(re.findall(r"^## [^\n]*`([\w.]+)\.`\n(.*?)(?=^## )", REFERENCE, re.MULTILINE | re.DOTALL))
    covered = [(family, name) for family, _, name in (t.rpartition(".") for t in definitions) if family in sections]
    assert len(covered) > 100
    assert {name for family, name in covered if f"`{name}`" not in sections[family]} == ELSEWHERE
