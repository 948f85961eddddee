import re
from datetime import UTC, datetime
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import flowq
import flowq_worker
from flowq.bus.requirements import COMMANDS
from flowq.protocol.values import pack
from flowq.server.routes import channels

NO_COMMANDS = {"CALL", "CLOSE", "EXECUTE", "PIPELINE"}
CHECKED_OTHERWISE = {"PING", "INFO"}


def test_every_command_that_the_source_sends_is_checked_for_at_start():
    files = [file for package in (flowq, flowq_worker) for file in Path(package.__file__).parent.rglob("*.py")]
    source = "".join(file.read_text() for file in files)
    found = re.findall(r"redis\.call\('(\w+)'|(?:redis|\bpipe)\.([a-z]+)\(", source)
    sent = {(scripted or called).upper().replace("DELETE", "DEL") for scripted, called in found}
    assert sent - {command.split()[0] for command in COMMANDS} - NO_COMMANDS <= CHECKED_OTHERWISE
    assert {"XADD", "RENAME"} <= sent


def test_a_reader_gets_the_last_messages_of_a_run_that_ends_while_it_asks():
    running = SimpleNamespace(run=1, status="running", ended_at=None)
    ended = SimpleNamespace(run=1, status="completed", ended_at=datetime.now(UTC))
    farm = mock.Mock(**{"job.side_effect": [running, ended, ended]})

    def look(_self, _job, _channel, _after, _live, among_ended):
        return ([(2, pack("last"))], 2) if among_ended else ([], 0)

    with mock.patch.object(channels.RedisChannels, "look", look):
        page = channels._page(farm, "job", "progress", 1, 1)
    assert (page.messages, page.ended) == (["last"], True)
