"""The checker reports each kind of break by name, and lets additions pass."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import pytest
import typer
from fastapi import FastAPI, WebSocket
from pydantic import create_model

from compatibility.breaks import breaks
from compatibility.facts import STEP, from_text
from compatibility.python_surface import describe_python
from compatibility.surface import describe_commands, describe_http

RELEASED = from_text((Path(__file__).with_name("releases") / "0.1.0.txt").read_text(encoding="utf-8"))
UNSET = object()

HANDLE = "python Client > job > returns"
RUN = "command flowq > run"
SUBMIT = "http POST /api/jobs > body > application/json"
JOB = "http POST /api/jobs > 200 > application/json"
DRAW = "node nodetool.image.TextToImage"


def changed(path, traits):
    merged = RELEASED[path] | traits
    assert repr(merged) != repr(RELEASED[path])
    return RELEASED | {path: {name: value for name, value in merged.items() if value is not UNSET}}


def added(path, traits):
    parent = path.rpartition(STEP)[0]
    assert path not in RELEASED
    assert not parent or parent in RELEASED
    return RELEASED | {path: traits}


def assert_names(found, path):
    """What is reached in several ways may be named by any of them."""
    assert found
    assert any(sentence.partition(": ")[0].endswith(path.rpartition(STEP)[2]) for sentence in found)


def test_a_release_does_not_break_itself():
    assert breaks(RELEASED, RELEASED) == []


@pytest.mark.parametrize(
    "path",
    [
        "python run",
        "python run > workers",
        "python Client > submit > **",
        "python Client > __enter__",
        "python Context > seed",
        "python Context > job_seed",
        "python Context > channels > holds > subscribe",
        "python FlowqError > problems",
        "python Workflow > add > returns > configure",
        f"{HANDLE} > wait",
        RUN,
        f"{RUN} > argument 1",
        f"{RUN} > --param",
        "command flowq > -h",
        "setting > FLOWQ_HOME",
        "setting > FLOWQ_ALLOW_PICKLE",
        "http WEBSOCKET /ws",
        "http GET /login",
        "http DELETE /api/session",
        "http GET /api/jobs > query limit",
        "http GET /api/jobs/{}/events > 204",
        "http error > application/json > problems",
        f"{SUBMIT} > options > seed",
        f"{JOB} > progress > nodes > [] > done",
        DRAW,
        f"{DRAW} > input prompt",
        f"{DRAW} > output output",
    ],
)
def test_what_is_removed_is_reported_once(path):
    rest = {other: traits for other, traits in RELEASED.items() if not (other + STEP).startswith(path + STEP)}
    found = breaks(RELEASED, rest)
    assert_names(found, path)
    assert len(found) == 1


@pytest.mark.parametrize(
    ("path", "traits"),
    [
        ("python run > params", {"position": 2}),
        ("python run > params", {"kind": "keyword", "position": UNSET}),
        ("python run > params", {"kind": "positional"}),
        ("python run > params", {"required": True, "default": UNSET}),
        ("python run > fail_fast", {"default": 10}),
        ("python run > cache", {"default": 1}),
        ("python Workflow > add > type", {"kind": "either"}),
        ("python Workflow > load", {"on_class": UNSET}),
        ("python Workflow > name", {"writable": UNSET}),
        ("python Client > submit", {"is": "async function"}),
        ("python AsyncClient > submit", {"is": "function"}),
        ("python Result > ok", {"is": "function"}),
        ("python PermanentError", {"bases": ["BaseException"]}),
        (f"{HANDLE} > push > *", {"position": 2}),
        (f"{RUN} > --detach", {"is": "option"}),
        (f"{RUN} > --model", {"is": "switch"}),
        (f"{RUN} > --model", {"required": True}),
        (f"{RUN} > --model", {"choices": ["procedural"]}),
        (f"{RUN} > --param", {"repeats": UNSET}),
        (f"{RUN} > --seed", {"default": "random"}),
        (f"{RUN} > --seed", {"takes": ["integer"]}),
        (f"{RUN} > --on-error", {"choices": ["continue", "abort"]}),
        (f"{RUN} > --priority", {"minimum": 0}),
        (f"{RUN} > --priority", {"maximum": 10}),
        ("setting > FLOWQ_LEASE_SECONDS", {"default": 30}),
        ("setting > FLOWQ_NAMESPACE", {"pattern": "^[a-z]+$"}),
        ("http GET /api/jobs > query limit", {"required": True}),
        ("http POST /api/jobs", {"errors": [422]}),
        ("http POST /api/jobs/{}/resume > body", {"required": True}),
        (f"{SUBMIT} > name", {"takes": ["string"]}),
        (f"{SUBMIT} > graph", {"closed": True}),
        (f"{JOB} > id", {"gives": ["null", "string"]}),
        (f"{JOB} > id", {"always": UNSET}),
        (f"{JOB} > status", {"values": ["queued", "running", "done"]}),
        (DRAW, {"version": "99"}),
        (f"{DRAW} > input width", {"default": 17}),
        (f"{DRAW} > input width", {"required": True, "default": UNSET}),
        (f"{DRAW} > output output", {"kind": "chunk"}),
        (f"{DRAW} > output output", {"gives": ["string"]}),
    ],
)
def test_a_change_that_breaks_a_caller_is_reported(path, traits):
    assert_names(breaks(RELEASED, changed(path, traits)), path)


@pytest.mark.parametrize(
    ("path", "traits"),
    [
        ("python run > workflow", {"required": UNSET, "default": None}),
        ("python run > out", {"kind": "either", "position": 2}),
        ("python Result > ok", {"writable": True}),
        ("python PermanentError", {"bases": ["FlowqError", "Exception", "BaseException"]}),
        (f"{RUN} > --model", {"repeats": True}),
        (f"{RUN} > --on-error", {"choices": ["continue", "skip", "abort", "ask"]}),
        (f"{RUN} > --priority", {"minimum": UNSET, "maximum": 5000, "takes": ["number"]}),
        (f"{SUBMIT} > restart", {"takes": ["boolean", "null"]}),
        (f"{JOB} > error", {"gives": ["string"]}),
        (DRAW, {"any_inputs": True}),
    ],
)
def test_a_change_that_only_allows_more_passes(path, traits):
    assert breaks(RELEASED, changed(path, traits)) == []


@pytest.mark.parametrize(
    "path",
    [
        "python run > extra",
        "python Client > () > extra",
        f"{HANDLE} > wait > extra",
        f"{RUN} > --extra",
        f"{RUN} > argument 2",
        "setting > FLOWQ_EXTRA",
        "http GET /api/jobs > query extra",
        "http POST /api/jobs/{}/cancel > body",
        f"{SUBMIT} > options > extra",
        f"{DRAW} > input extra",
    ],
)
def test_a_new_input_is_reported_only_if_it_is_required(path):
    assert_names(breaks(RELEASED, added(path, {"required": True})), path)
    assert breaks(RELEASED, added(path, {"default": None})) == []


@pytest.mark.parametrize(
    "path", ["python extra", f"{HANDLE} > extra", "command flowq > extra", "http GET /api/extra", "node flowq.Extra"]
)
def test_a_new_thing_may_have_required_inputs(path):
    assert breaks(RELEASED, added(path, {}) | {f"{path} > input": {"required": True}}) == []


@pytest.mark.parametrize("path", [f"{JOB} > extra", f"{DRAW} > output extra"])
def test_a_new_output_passes(path):
    assert breaks(RELEASED, added(path, {"always": True, "gives": ["string"]})) == []


def library(wait, handle_name="Handle", openers=("submit",)):
    handle = type(handle_name, (), {"wait": wait, "__module__": __name__})

    def opener(self) -> list[handle]: ...

    client = type("Client", (), {"__module__": __name__} | dict.fromkeys(openers, opener))
    return describe_python({"Client": client}, __name__.partition(".")[0])


def test_a_class_that_is_handed_back_may_be_renamed_and_reached_in_new_ways():
    def wait(self, timeout=None): ...

    assert breaks(library(wait), library(wait, "Ticket", ("attach", "submit"))) == []


def test_a_break_in_a_class_that_is_handed_back_is_named_by_the_way_to_it():
    def wait(self, timeout=None): ...

    async def later(self, poll, timeout=5): ...

    assert breaks(library(wait), library(later, "Ticket", ("attach", "submit"))) == [
        'python Client > submit > returns > wait: "is" was "function" and is now "async function"',
        'python Client > submit > returns > wait > timeout: "default" was null and is now 5',
        'python Client > submit > returns > wait > timeout: "position" was 0 and is now 1',
        "python Client > submit > returns > wait > poll: is new and required",
    ]


def commands(flags, values):
    app = typer.Typer(add_completion=False)
    order = StrEnum("Order", values)

    @app.command()
    def jobs(order: Annotated[order, typer.Option(*flags)] = order.newest): ...

    return describe_commands(app)


def test_a_short_flag_and_a_choice_may_come_and_may_not_go():
    fewer, more = commands(["--order"], ["newest"]), commands(["--order", "-o"], ["newest", "oldest"])
    assert breaks(fewer, more) == []
    assert breaks(more, fewer) == [
        'command flowq > --order: "choices" was ["newest", "oldest"] and is now ["newest"]',
        "command flowq > -o: is gone",
    ]


def server(model_name, socket=True, **fields):
    app, model = FastAPI(), create_model(model_name, **fields)

    @app.post("/jobs")
    def submit(job: model) -> list[model]: ...

    if socket:

        @app.websocket("/ws")
        async def converse(socket: WebSocket): ...

    return describe_http(app)


def test_a_schema_may_be_renamed_and_gain_an_optional_field():
    assert breaks(server("Job", id=str), server("Run", id=str, name=(str, ""))) == []


def test_a_field_that_may_now_be_null_breaks_only_those_who_receive_it():
    assert breaks(server("Job", id=str), server("Job", id=str | None)) == [
        'http POST /jobs > 200 > application/json > [] > id: "gives" was ["string"] and is now ["null", "string"]'
    ]


def test_a_route_outside_the_openapi_document_is_held_too():
    assert breaks(server("Job", id=str), server("Job", socket=False, id=str)) == ["http WEBSOCKET /ws: is gone"]
