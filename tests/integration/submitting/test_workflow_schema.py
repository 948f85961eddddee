"""The workflow's schema in the OpenAPI document says what the server takes."""

import json

import jsonschema
import pytest

from checkout import EXAMPLES
from flowq.graph.model import Edge, Node
from flowq.server.submitting.workflow_schema import WorkflowEdge, WorkflowNode
from served_farm import adding, document

TEXT = {"id": 1, "type": "nodetool.constant.String", "name": None, "properties": {"value": "a"}, "parent_id": None}
OUT = {"id": "out", "type": "nodetool.output.Output", "data": None, "flowq": None, "sync_mode": "on_any"}
EDGE = {"source": 1, "source_handle": "output", "target": "out", "targetHandle": "value", "edge_type": None}
LENIENT = [
    {"nodes": [TEXT, OUT], "edges": [EDGE], "name": None, "thumbnail": "unknown to flowq"},
    {"graph": {"nodes": [TEXT], "edges": None}, "params": None, "access": "private"},
]


@pytest.fixture(scope="module")
def schema(api):
    components = api.get("/openapi.json").json()["components"]
    return jsonschema.Draft202012Validator({"$ref": "#/components/schemas/NewJob", "components": components})


def test_what_the_release_took_fits_the_schema_and_is_still_taken(api, schema):
    for graph in LENIENT:
        schema.validate({"graph": graph})
        assert api.post("/api/jobs", json={"graph": graph}).status_code == 200
    examples = [json.loads(file.read_bytes()) for file in EXAMPLES.glob("*.json")]
    workflows = [each for each in examples if "nodes" in each or "graph" in each]
    for graph in [document(adding([1])), *workflows]:
        schema.validate({"graph": graph})


@pytest.mark.parametrize(
    "graph",
    [
        {"graph": {}},
        {"nodes": [{"id": "a"}]},
        {"nodes": [TEXT], "edges": [{"source": 1}]},
        {"nodes": [TEXT | {"flowq": {"x": 1}}]},
    ],
)
def test_what_is_no_workflow_fits_neither(api, schema, graph):
    assert not schema.is_valid({"graph": graph})
    assert api.post("/api/jobs", json={"graph": graph}).status_code == 422


def test_every_field_that_flowq_reads_is_described():
    assert Node.model_fields.keys() <= WorkflowNode.model_fields.keys()
    assert {field.alias or name for name, field in Edge.model_fields.items()} == WorkflowEdge.model_fields.keys()
