"""What commands print stays whole and readable, whatever is in it and whenever they are interrupted."""

import errno
import fcntl
import io
import json
import signal
import sys
from types import SimpleNamespace

import pytest
from typer.testing import CliRunner

from flowq.cli.app import app
from flowq.cli.submission import load_nodes
from flowq.cli.watching import watch_job
from flowq.client.watcher import JobWatcher
from flowq.embedded.home import FarmInfo
from flowq.farm.direct import DirectFarm
from flowq.farm.interface import Submission
from flowq.graph.model import Graph
from flowq.protocol.errors import FarmUnavailable, FlowqError
from flowq.protocol.jobs import JobOptions
from flowq.settings import Settings

NAME = "a\x7f\x80\x85\x9b\u2028z"


@pytest.fixture
def farm(tmp_path, monkeypatch):
    """It holds the job "job", and nothing runs."""
    monkeypatch.setenv("FLOWQ_HOME", str(tmp_path))
    farm = DirectFarm(Settings())
    farm.submit(Submission("job", Graph(name=NAME), {}, JobOptions()))
    yield farm
    farm.close()


def printed(*arguments):
    return CliRunner().invoke(app, arguments, catch_exceptions=False).stdout


@pytest.mark.parametrize("command", ["jobs", "status"])
def test_json_lines_keep_control_characters_as_json_escapes(farm, command):
    (line,) = printed(command, "--json").splitlines()
    assert line.isprintable()
    assert json.loads(line)["name"] == NAME


def test_status_tells_an_embedded_farm_that_has_died_from_one_whose_valkey_is_away(farm, tmp_path):
    FarmInfo(str(tmp_path), "", {}, [], True).write(farm.settings)
    with (tmp_path / "farm.lock").open("w") as lock:
        assert "Waiting for the embedded farm, which is not running. `flowq resume`" in printed("status")
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        assert "Waiting for Redis" in printed("status")


def test_no_slots_are_no_json_lines(farm):
    assert printed("workers", "--json") == ""


def test_any_limit_can_be_asked_for(farm):
    assert "job" in printed("jobs", "--limit", str(10**30))


def test_what_a_pack_prints_as_it_loads_is_kept_out_of_the_output(tmp_path, capsys):
    (tmp_path / "talkative_pack.py").write_text("print('loading')")
    load_nodes([str(tmp_path / "talkative_pack.py")])
    assert tuple(capsys.readouterr()) == ("", "loading\n")


def watching(farm, requests=None):
    """With a job of three events, which pauses when it is told to."""
    events = [{"type": "job_update", "job_seq": seq} for seq in (1, 2, 3)]
    scripted = SimpleNamespace(
        follow=lambda _, after, recent: ([event] for event in events[after:]),
        stop=lambda _, request: requests is None or requests.append(request),
        job=farm.job,
        failures=farm.failures,
        obstacle=lambda: None,
    )
    return watch_job(scripted, JobWatcher(scripted, farm.job("job"), None, 0), as_json=True)


def test_an_interrupt_while_events_are_printed_loses_none(farm, monkeypatch):
    class Interrupted(io.StringIO):
        def write(self, text):
            if '"job_seq": 2' in text:
                signal.raise_signal(signal.SIGINT)
            return super().write(text)

    monkeypatch.setattr(sys, "stdout", out := Interrupted())
    assert watching(farm) == 130
    assert [json.loads(line)["job_seq"] for line in out.getvalue().splitlines()] == [1, 2, 3]


def test_an_interrupt_while_the_display_is_being_set_up_still_pauses_the_job(farm, monkeypatch):
    monkeypatch.setattr("flowq.cli.watching.display_for", lambda *_: signal.raise_signal(signal.SIGINT))
    assert watching(farm, requests := []) == 130
    assert requests == ["interrupt"]


@pytest.mark.parametrize("number", [errno.EPIPE, errno.ENOSPC])
def test_output_that_cannot_be_written_ends_the_command_with_the_way_to_go_on(farm, monkeypatch, tmp_path, number):
    with (tmp_path / "out").open("w") as file:

        def refuse(_):
            raise OSError(number, "No")

        monkeypatch.setattr(sys, "stdout", SimpleNamespace(write=refuse, fileno=file.fileno))
        with pytest.raises(FarmUnavailable, match="flowq resume job"):
            watching(farm)


def test_an_interrupt_that_also_ends_the_reader_of_the_pipe_is_still_an_interrupt(farm, monkeypatch, tmp_path):
    def refuse(text):
        if '"job_seq": 1' in text:
            signal.raise_signal(signal.SIGINT)
        raise BrokenPipeError

    with (tmp_path / "out").open("w") as file:
        monkeypatch.setattr(sys, "stdout", SimpleNamespace(write=refuse, fileno=file.fileno))
        assert watching(farm) == 130


@pytest.mark.parametrize("price", ["-1", "nan", "inf"])
def test_a_price_that_is_negative_or_not_finite_is_refused(farm, price):
    with pytest.raises(FlowqError, match="--price-per-hour is"):
        printed("worker", "--price-per-hour", price)


@pytest.mark.parametrize("price", ["-1", "nan", "inf", "$1.20"])
def test_a_variable_that_holds_no_price_is_refused(farm, monkeypatch, price):
    monkeypatch.setenv("FLOWQ_PRICE_PER_HOUR", price)
    with pytest.raises(FlowqError, match="FLOWQ_PRICE_PER_HOUR: Input should be"):
        printed("worker")
