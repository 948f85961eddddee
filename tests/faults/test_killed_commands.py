"""An embedded `flowq run`, and the farm process behind it, killed with SIGKILL."""

import pytest

from farms import Shell
from faults import harm
from faults.rig import PACK, Log, doubling
from servers import wait_for

pytestmark = pytest.mark.slow

COMMAND = ("run", "flow.json", "--job-id", "night", "--out", "out", "--workers", 1, "--retries", 0, "--nodes", PACK)


@pytest.fixture
def shell(tmp_path):
    shell = Shell(tmp_path, FAULTS_FOLDER=str(tmp_path))
    doubling(6, odd=3, seconds=0.1).save(tmp_path / "flow.json")
    yield shell
    shell.close()


def held_run(shell):
    """Items 0 to 2 are committed and item 3 is running. Returns the command, the farm's process and the log."""
    command, log = shell.start(*COMMAND, "--json"), Log(shell.folder, "night")
    log.running(3)
    wait_for(lambda: command.log.read_text().count('"generation_complete"') == 3, what=shell.logs)
    return command, harm.family(command)[1], log


def nothing_is_left(shell):
    wait_for(lambda: not shell.processes(), what=lambda: [process.cmdline() for process in shell.processes()])


def ended_undisturbed(shell, log):
    assert [line["value"] for line in shell.lines("out/outputs.jsonl")] == [0, 2, 4, 6, 8, 10]
    assert log.repeated() == {3: 2}
    nothing_is_left(shell)


@pytest.mark.parametrize("with_its_farm", [False, True])
def test_a_killed_command_leaves_no_process_and_the_same_job_id_resumes_it(shell, with_its_farm):
    command, host, log = held_run(shell)

    if with_its_farm:
        host.suspend()
    command.kill()
    if with_its_farm:
        host.kill()

    nothing_is_left(shell)
    log.open_gate()
    shell.flowq(*COMMAND)
    ended_undisturbed(shell, log)


def test_a_command_whose_farm_process_is_killed_starts_another_and_finishes(shell):
    command, host, log = held_run(shell)

    host.kill()

    log.running(3, times=2)
    log.open_gate()
    assert command.wait() == 0, shell.logs()
    ended_undisturbed(shell, log)


def test_the_embedded_farm_replaces_its_killed_valkey_and_the_running_item_goes_on(shell):
    command, host, log = held_run(shell)

    def valkeys():
        return {process for process in host.children() if process.name().startswith("valkey")}

    [valkey] = valkeys()
    valkey.kill()

    wait_for(lambda: valkeys() - {valkey})
    log.open_gate()
    assert command.wait() == 0, shell.logs()
    assert [line["value"] for line in shell.lines("out/outputs.jsonl")] == [0, 2, 4, 6, 8, 10]
    assert log.repeated() == {}
    nothing_is_left(shell)
