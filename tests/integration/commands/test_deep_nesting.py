"""No depth of lists or objects gives a traceback, wherever a user's JSON is read."""

import json

import pytest

from commands import Terminal
from flowq.protocol.values import MSGPACK

DEPTHS = (150, 400, 700, 20_000)
"""Python's parser stops only at the last. The others are what copying, packing or printing cannot take."""
LIST = '{"nodes": [{"id": "a", "type": "nodetool.constant.List", "data": {"value": DEEP}}]}'
INPUT = '{"nodes": [{"id": "a", "type": "flowq.input.Value", "data": {"name": "a"}}]}'
GENERATE = "generate --dry-run --model"


def nested(depth):
    return "[" * depth + "]" * depth


@pytest.mark.parametrize(
    ("command", "file"),
    [
        ("check f.json", LIST),
        ("run f.json", LIST),
        ("check f.json --param a=DEEP", INPUT),
        (f"{GENERATE} org/model --prompt a --set pipeline.x=DEEP", ""),
        (f"{GENERATE} org/model --prompt a --sweep pipeline.x=DEEP,1", ""),
        (f"{GENERATE} org/model f.csv", "prompt,pipeline.x\na,DEEP\n"),
        (f"{GENERATE} comfyui:f.json --prompt a", '{"1": {"class_type": "X", "inputs": {"x": DEEP}}}'),
    ],
    ids=["check", "run", "--param", "--set", "--sweep", "a cell", "ComfyUI"],
)
def test_a_command_refuses_it_and_names_the_limit(served, tmp_path, command, file):
    for depth in DEPTHS:
        for name in ("f.json", "f.csv"):
            (tmp_path / name).write_text(file.replace("DEEP", nested(depth)))
        said = Terminal(tmp_path, served).flowq(*command.replace("DEEP", nested(depth)).split(), status=2)
        assert "the limit is 100 levels" in " ".join(said.split()), depth


def test_a_workflow_just_within_the_limit_runs(served, tmp_path):
    (tmp_path / "f.json").write_text(LIST.replace("DEEP", nested(96)))
    Terminal(tmp_path, served).flowq("run", "f.json", "--out", "out")
    assert json.loads((tmp_path / "out/outputs.jsonl").read_text())["value"] == json.loads(nested(96))


def test_every_route_that_takes_a_body_refuses_it_and_names_the_limit(served):
    paths = served.http.get("/openapi.json").raise_for_status().json()["paths"]
    routes = [
        (method, path.format_map(dict.fromkeys((name["name"] for name in route.get("parameters", ())), "a")))
        for path, methods in paths.items()
        for method, route in methods.items()
        if "application/json" in route.get("requestBody", {}).get("content", ())
    ]
    assert ("post", "/api/jobs") in routes
    for method, path in routes:
        for depth in DEPTHS:
            bodies = {"application/json": f'{{"graph": {nested(depth)}}}', MSGPACK: b"\x91" * depth + b"\x90"}
            for kind, body in bodies.items():
                answer = served.http.request(method, path, content=body, headers={"Content-Type": kind})
                assert 400 <= answer.status_code < 500 and "more than 64 deep" in answer.text, (path, depth, kind)
