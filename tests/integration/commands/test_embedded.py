"""The commands on a machine with nothing set up."""

import fcntl
import json
import os
import pty
import re
import signal
import struct
import subprocess
import sys
import termios
from contextlib import suppress

import pytest

import farm_nodes as nodes
import flowq
from farms import FLOWQ
from servers import wait_for

PACK = ("--nodes", nodes.__file__, "--workers", 1)


def half_held(shell, name="held.json"):
    """Two quick items, and a node that then waits for the file `gate`."""
    workflow = flowq.Workflow()
    quick = workflow.add(nodes.logged, value=workflow.each([1, 2]), log=str(shell.folder / "ran"))
    workflow.output("quick", quick)
    workflow.add(
        nodes.hold, value=workflow.collect(quick), until=str(shell.folder / "gate"), log=str(shell.folder / "held")
    )
    workflow.save(shell.folder / name)
    return name


def test_ctrl_c_keeps_what_is_done_and_names_the_command_that_resumes(shell):
    running = shell.start("run", half_held(shell), *PACK, "--out", "out")
    wait_for((shell.folder / "held").exists, what=shell.logs)
    os.killpg(running.pid, signal.SIGINT)
    assert running.wait() == 130
    assert shell.processes() == []
    assert [line["value"] for line in shell.lines("out/outputs.jsonl")] == [1, 2]
    assert " paused " in shell.flowq("jobs").stdout

    (shell.folder / "gate").touch()
    shell.flowq(*re.findall(r"`flowq (.*)`", running.log.read_text())[-1].split())

    assert [line["value"] for line in shell.lines("out/outputs.jsonl")] == [[1, 2], 1, 2]
    assert (shell.folder / "ran").read_text().split() == ["1", "2"]
    assert shell.processes() == []


@pytest.mark.slow
def test_a_detached_job_keeps_its_farm_which_others_join_and_which_then_ends(shell):
    job_id = shell.flowq("run", half_held(shell), *PACK, "--detach", "--out", "kept").stdout.strip()
    wait_for((shell.folder / "held").exists, what=shell.logs)
    (shell.folder / "other.py").write_text("import flowq\n@flowq.node('other.One')\ndef one() -> int:\n    return 1\n")
    (shell.folder / "other.json").write_text(json.dumps({"nodes": [{"id": "one", "type": "other.One"}]}))
    assert "started without other.One" in shell.flowq("run", "other.json", "--nodes", "other.py", status=2).stderr
    (shell.folder / "plain.json").write_text(json.dumps({"nodes": [{"id": "n", "type": "nodetool.constant.Integer"}]}))
    shell.flowq("run", "plain.json")
    assert json.loads(shell.flowq("status", job_id, "--json").stdout)["status"] == "running"

    watching = shell.start("watch", job_id)
    (shell.folder / "gate").touch()

    assert watching.wait() == 0
    assert len(shell.lines("kept/outputs.jsonl")) == 3
    wait_for(lambda: not shell.processes(), what=shell.processes)


@pytest.mark.slow
def test_a_terminal_gets_bars_with_rate_and_time_left(shell):
    workflow = flowq.Workflow()
    workflow.add(nodes.add, id="[bold]slow", a=workflow.each(range(40)), jitter=0.1)
    workflow.save(shell.folder / "slow.json")
    ours, theirs = pty.openpty()
    fcntl.ioctl(theirs, termios.TIOCSWINSZ, struct.pack("4H", 24, 120, 0, 0))
    command, shown = [FLOWQ, "run", "slow.json", *map(str, PACK)], b""
    with subprocess.Popen(command, cwd=shell.folder, env=shell.env | {"TERM": "xterm"}, stdout=theirs) as process:
        os.close(theirs)
        with suppress(OSError):
            while block := os.read(ours, 65536):
                shown += block
    os.close(ours)
    assert process.returncode == 0
    assert re.search(r"\[bold\]slow .*━.* \d+/40 .*/s, [\d.]+ s left", shown.decode())


SCRIPT = """
import json
import PIL.Image
import flowq

@flowq.node("script.Square")
def square(side: int) -> flowq.Image:
    if side == 3:
        raise flowq.PermanentError("no")
    return flowq.Image.from_pil(PIL.Image.new("L", (side, side)))

def main():
    workflow = flowq.Workflow()
    workflow.output("squares", workflow.add(square, side=workflow.each(workflow.input("sides"))))
    kinds = set()
    result = flowq.run(workflow, {"sides": [2, 3, 4]}, workers=1, on_event=lambda event: kinds.add(event["type"]))
    sizes = [image.to_pil().size for image in result.outputs["squares"]]
    print(json.dumps([result.ok, sizes, result.keys["squares"], result.failures[0]["error"], "item_failed" in kinds]))

"""


def run_script(shell, ending):
    (shell.folder / "script.py").write_text(SCRIPT + ending)
    return subprocess.run(
        [sys.executable, "script.py"], cwd=shell.folder, env=shell.env, capture_output=True, text=True
    )


def test_a_script_runs_its_own_nodes_with_flowq_run(shell):
    done = run_script(shell, 'if __name__ == "__main__":\n    main()\n')
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == [False, [[2, 2], [4, 4]], [[0], [2]], "no", True]
    assert shell.processes() == []


def test_a_script_without_a_main_guard_is_told_to_add_one(shell):
    assert 'Put that under `if __name__ == "__main__":`' in run_script(shell, "main()\n").stderr
    assert shell.processes() == []


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["run", "absent.json"], "absent.json cannot be read"),
        (["run", "typo.json"], 'Did you mean "nodetool.control.ForEach"?'),
        (["run", "plain.json", "--job-id", "../up"], "cannot be a job id"),
        (["run", "plain.json", "--param", "x"], "NAME=VALUE"),
        (["run", "plain.json", "--nodes", "absent.py"], "absent.py does not exist"),
        (["run", "plain.json", "--out", "plain.json/out"], "not a writable folder"),
        (["run", "plain.json", "--out", "taken"], 'holds the results of the job "first"'),
        (["resume", "nothing"], 'There is no job "nothing"'),
        (["worker"], "FLOWQ_REDIS_URL is not set"),
    ],
)
def test_bad_input_exits_2_with_its_cause_and_starts_nothing(shell, arguments, words):
    for name, node_type in (("typo", "nodetool.control.ForEch"), ("plain", "nodetool.constant.Integer")):
        (shell.folder / f"{name}.json").write_text(json.dumps({"nodes": [{"id": "n", "type": node_type}]}))
    (shell.folder / "taken").mkdir()
    (shell.folder / "taken/.flowq-job").write_text(json.dumps({"id": "first", "workflow_id": "0"}))
    before = set(shell.folder.iterdir())
    assert words in shell.flowq(*arguments, status=2).stderr
    assert set(shell.folder.iterdir()) == before


def test_jobs_in_a_folder_without_a_farm_says_where_it_looked(shell):
    listed = shell.flowq("jobs")
    assert listed.stdout == "There are no jobs.\n"
    assert f"There is no farm in {shell.folder / '.flowq'}." in listed.stderr


def test_check_shows_each_nodes_scope_and_place_without_a_farm(shell):
    said = shell.flowq("check", half_held(shell), "--nodes", nodes.__file__).stdout
    assert re.search(r"logged +farm.Logged +\[foreach:items\] +workers", said)
    assert re.search(r"collect +nodetool.control.Collect +\[\] +coordinator", said)
    assert not (shell.folder / ".flowq").exists()


def test_help_imports_neither_celery_nor_sqlalchemy(shell):
    imported = shell.flowq("--help", env={"PYTHONPROFILEIMPORTTIME": "1"}).stderr
    packages = {line.rpartition("|")[2].strip().partition(".")[0] for line in imported.splitlines()}
    assert "typer" in packages
    assert packages.isdisjoint({"celery", "kombu", "sqlalchemy", "redis", "PIL", "fastapi"})
