"""A table format is one module and one entry in FORMATS, as CONTRIBUTING.md says."""

import subprocess
import sys

import pytest

from flowq.protocol.errors import FlowqError
from flowq.tables import formats
from flowq.tables.formats import FORMATS, TableFormat
from table_files import brief, read, table

MODULE = """
from flowq.tables.source import TableReader, TableRecord


class PropertiesTable(TableReader):
    kind = "a list of properties"

    def records(self):
        for number, line in self.source.text.lines():
            if line.strip():
                pairs = [part.strip().partition("=") for part in line.split(";")]
                yield TableRecord(number, tuple(name for name, _, _ in pairs), [cell for _, _, cell in pairs])
"""
TEXT = "prompt=a heron; seed=7\n\nprompt=a wren\n"
ROWS = [("a heron", {"seed": 7}), "a wren"]


@pytest.fixture
def properties(tmp_path, monkeypatch):
    (tmp_path / "properties.py").write_text(MODULE)
    monkeypatch.setattr(formats, "__path__", [*formats.__path__, str(tmp_path)])
    monkeypatch.setitem(
        FORMATS, "properties", TableFormat("properties:PropertiesTable", (".properties",), (b"#!props",))
    )
    yield
    sys.modules.pop("flowq.tables.formats.properties", None)


def test_a_new_format_is_chosen_by_its_extension_its_name_or_its_first_bytes(properties):
    assert read("a.properties", TEXT) == read("a.txt", TEXT, format="properties") == (ROWS, "")
    assert table("a.csv", f"#!props=1; {TEXT}").survey().kind == "a list of properties"


def test_its_cells_are_checked_like_any_others(properties):
    with pytest.raises(FlowqError, match=r'row 3 \(line 4\), column "steps": "many" is not a number'):
        read("a.properties", f"{TEXT}prompt=a gull; steps=many")


def test_a_job_stores_its_rows_and_an_older_job_keeps_its_reading_of_such_a_file(request):
    before = brief(table("a.properties", TEXT, first_rules=True))
    request.getfixturevalue("properties")
    assert brief(table("a.properties", TEXT, first_rules=True)) == before != ROWS
    assert not table("a.properties", TEXT).suits_coordinator
    assert not table("a.txt", TEXT, format="properties").suits_coordinator


def test_the_flag_the_api_and_the_node_offer_every_registered_format():
    from typer.testing import CliRunner

    from flowq.cli.app import app
    from flowq.nodes.generation.tables import ROWS
    from flowq.sdk.registry import definitions
    from flowq.sweeps.request import GenerateOptions

    refusal = CliRunner().invoke(app, ["generate", "--input-format", "none"]).output
    assert all(f"'{name}'" in refusal for name in FORMATS), refusal
    assert GenerateOptions.model_json_schema()["properties"]["input_format"]["enum"] == ["auto", *FORMATS]
    assert definitions[ROWS].descriptor.inputs["format"].type["enum"] == ["auto", *FORMATS]


def test_the_list_of_formats_imports_no_reader():
    """Every command imports it, for its help."""
    program = "import sys, flowq.tables.formats; print(*(m for m in sys.modules if m.startswith('flowq.tables.')))"
    assert subprocess.check_output([sys.executable, "-c", program], text=True).split() == ["flowq.tables.formats"]
