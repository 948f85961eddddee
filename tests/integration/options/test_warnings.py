"""Python, HTTP and WebSocket callers hear what the command line would print."""

import asyncio
import json
import warnings
from contextlib import contextmanager

import pytest
from websockets.sync.client import connect

import flowq
from flowq.protocol.tracebacks import place_in
from served_farm import TOKEN, document

from .conftest import PACK

IGNORED = 'Node "add": "c" is not one of its inputs and is ignored.'


@contextmanager
def heard():
    """The texts of the warnings, each of which must point into this file."""
    texts = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", flowq.FlowqWarning)
        yield texts
    ours = [warning for warning in caught if warning.category is flowq.FlowqWarning]
    assert {warning.filename for warning in ours} <= {__file__}
    texts += [str(warning.message) for warning in ours]


@pytest.fixture
def at_url(farm, monkeypatch, tmp_path):
    for name, value in (farm.remote | {"FLOWQ_HOME": str(tmp_path)}).items():
        monkeypatch.setenv(name, value)


def one(node, id, **inputs):
    workflow = flowq.Workflow()
    wired = {name: workflow.each(value) for name, value in inputs.items() if isinstance(value, list)}
    workflow.add(node, id=id, **inputs | wired)
    return workflow


def place_of(comment):
    lines = PACK.read_text().splitlines()
    return f"{PACK}, line {next(number for number, line in enumerate(lines, 1) if comment in line)}, in "


def test_every_python_caller_gets_a_workflows_warning_once_at_its_own_line(farm, at_url):
    workflow = one("farm.Add", "add", a=1, c=2)

    async def submit():
        async with flowq.AsyncClient() as client:
            await (await client.submit(workflow)).result()

    for call in (lambda: flowq.run(workflow), lambda: farm.client.submit(workflow), lambda: asyncio.run(submit())):
        with heard() as texts:
            call()
        assert texts == [IGNORED]


def test_a_warning_that_is_an_error_starts_no_job(farm):
    with warnings.catch_warnings(action="error"), pytest.raises(flowq.FlowqWarning):
        farm.client.submit(one("farm.Add", "add", a=1, c=2), job_id="strict")
    assert "strict" not in [job.id for job in farm.api.jobs()]


def test_http_and_websocket_callers_get_the_warnings_in_the_answer(farm):
    workflow = one("farm.Add", "add", a=1, c=2)
    assert farm.send(workflow)["warnings"] == [IGNORED]
    with connect(f"{farm.url.replace('http', 'ws')}/ws?api_key={TOKEN}", proxy=None) as socket:
        socket.send(json.dumps({"command": "set_mode", "data": {"mode": "text"}}))
        socket.recv()
        socket.send(json.dumps({"command": "run_job", "data": {"graph": document(workflow), "priority": 9}}))
        assert json.loads(socket.recv())["warnings"] == [IGNORED, '"priority" is ignored there. Put it in "options".']


def test_run_warns_of_slots_that_it_does_not_start_and_of_what_nodes_warn_of(at_url):
    with heard() as texts:
        assert flowq.run(one("orders.Remark", "remark", value=[1, 2, 3]), workers=3).ok
    assert [text.partition(". ")[0] for text in texts] == [
        "Options for slots (--workers) have no effect on the farm at FLOWQ_URL",
        'Node "remark": The palette is short.',
    ]


def test_waiting_for_a_job_that_has_no_slot_says_why_and_a_cancelled_result_warns(farm):
    workflow = flowq.Workflow()
    workflow.add("farm.Add", a=1).configure(tags="h100")
    job = farm.client.submit(workflow)
    with warnings.catch_warnings(action="error", category=flowq.FlowqWarning):
        with pytest.raises(flowq.FlowqWarning, match=r"Waiting for .*h100"):
            job.wait(120)
        job.cancel()
        with pytest.raises(flowq.FlowqWarning, match="is cancelled, so its outputs may be incomplete"):
            job.result()


def test_failed_items_give_one_warning_with_the_users_line_as_do_the_commands(farm, at_url):
    place = place_of("the line that calls the library") + "_copied"
    with heard() as texts:
        result = flowq.run(one("orders.Copy", "copy", levels=[0, 60, 1]), retries=1)
    (text,) = texts
    assert result.outputs == {"copy": [0]}
    assert "2 items failed" in text
    assert "copy [1]: TypeError" in text
    assert f"at {place}" in text
    assert all(len(failure["traceback"]) <= 4000 for failure in result.failures)

    async def results():
        async with flowq.AsyncClient() as client:
            await (await client.job(result.job_id)).result()

    with heard() as texts:
        job = farm.client.job(result.job_id)
        assert job.result() == job.result()
        asyncio.run(results())
    assert texts == [text, text]
    assert farm.flowq("status", result.job_id).stdout.count(f"  at {place}\n") == 2
    assert farm.flowq("resume", result.job_id, status=1).stdout.count(f"  at {place}\n") == 2


def test_a_stream_nodes_failure_names_the_users_line_and_a_built_in_nodes_names_none(farm):
    with heard() as texts:
        farm.client.submit(one("orders.Inverse", "inverse", value=[1, -1])).result()
        farm.client.submit(one("nodetool.image.TextToImage", "draw", model="procedural", steps=[0])).result()
    assert f"at {place_of('the line that divides')}inverse" in texts[0]
    assert "from 1 to 1000" in texts[1]
    assert "\n  at " not in texts[1]


def _traceback(*files):
    frames = (f'  File "{file}", line {line}, in call\n    call()\n' for line, file in enumerate(files, 1))
    return f"Traceback (most recent call last):\n{''.join(frames)}ValueError: no\n"


SITE = "/venv/lib/python3.12/site-packages"
CALLERS = (f"{SITE}/flowq_worker/running/execution.py", f"{SITE}/flowq/sdk/calling.py")


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        (("/srv/flowq/nodes/mine.py", f"{SITE}/torch/a.py"), "/srv/flowq/nodes/mine.py, line 3, in call"),
        (
            ("/usr/lib/python3.12/asyncio/a.py", f"{SITE}/acme/a.py", f"{SITE}/torch/a.py"),
            f"{SITE}/acme/a.py, line 4, in call",
        ),
        ((f"{SITE}/flowq/nodes/generation/generators.py", f"{SITE}/torch/a.py"), None),
    ],
)
def test_the_users_line_is_told_from_libraries_on_any_host(files, expected):
    assert place_in(_traceback(*CALLERS, *files)) == expected
