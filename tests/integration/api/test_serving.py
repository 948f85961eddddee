"""The server's process, and clients that stay with a job while servers and networks come and go."""

import json
import socket
import threading
from contextlib import closing, suppress

import psutil
import pytest

import flowq
from farms import Shell, url_of
from served_farm import TOKEN, ServedFarm, echoing
from servers import wait_for


class Cable:
    """A port that leads to another, until it is pulled."""

    def __init__(self, port):
        self.port, self.refused, self._ends = port, 0, []
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.url = f"http://127.0.0.1:{self._listener.getsockname()[1]}"
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        with suppress(OSError):
            while near := self._listener.accept()[0]:
                if (port := self.port) is None:
                    self.refused += 1
                    near.close()
                    continue
                self._ends += [near, far := socket.create_connection(("127.0.0.1", port))]
                for ends in ((near, far), (far, near)):
                    threading.Thread(target=self._carry, args=ends, daemon=True).start()

    def _carry(self, source, target):
        with suppress(OSError), source:
            while block := source.recv(65536):
                target.sendall(block)
        with suppress(OSError):
            target.shutdown(socket.SHUT_RDWR)

    def pull(self):
        self.port = None
        for end in self._ends:
            with suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)

    def close(self):
        self.pull()
        with suppress(OSError), self._listener:
            self._listener.shutdown(socket.SHUT_RDWR)


def server_of(process):
    for child in psutil.Process(process.pid).children():
        with suppress(psutil.Error):
            if "flowq.server" in " ".join(child.cmdline()):
                return child
    return None


def test_up_serves_with_a_token_of_its_own_revives_its_server_and_leaves_nothing_when_killed(shell):
    up = shell.start("up", "--port", 0, "--workers", 1)
    url, token = url_of(up), (shell.folder / ".flowq/token").read_text()
    with flowq.Client(url, token) as client:
        job = client.submit(echoing())
        job.push("items", "before")
        server_of(up).kill()
        job.push("items", "after")
        job.end("items")
        assert job.result().outputs == {"echo": ["before", "after"]}
    assert f"Dashboard: {url}/" in up.log.read_text() and token.strip() not in up.log.read_text()
    up.kill()
    wait_for(lambda: not shell.processes(), what=shell.processes)


@pytest.mark.slow
def test_a_remote_command_hears_every_event_once_through_a_cut_and_a_change_of_coordinator(postgres, tmp_path):
    workflow = flowq.Workflow()
    workflow.add("farm.Swatch", id="draw", number=workflow.add("flowq.input.Stream", id="items"))
    workflow.save(tmp_path / "draw.json")
    with closing(ServedFarm(tmp_path / "farm", postgres.new_database())) as farm:
        farm.env["FLOWQ_LEASE_SECONDS"] = "3"
        farm.serve(slots=1)
        standby = url_of(farm.coordinator("--port", 0))
        with (
            closing(Cable(farm.http.base_url.port)) as cable,
            closing(Shell(tmp_path / "laptop", FLOWQ_URL=cable.url, FLOWQ_TOKEN=TOKEN)) as laptop,
            flowq.Client(standby, TOKEN) as beside_standby,
        ):
            command = laptop.start("run", tmp_path / "draw.json", "--job-id", "long", "--json")
            wait_for(lambda: '"running"' in command.log.read_text(), 120, laptop.logs)
            (job := beside_standby.job("long")).push("items", 1, 2)
            wait_for(lambda: command.log.read_text().count("generation_complete") == 2, 120, laptop.logs)

            cable.pull()
            server = server_of(farm.leader)
            farm.leader.kill()
            wait_for(lambda: server not in farm.processes(), what="the server to end with its coordinator")
            job.push("items", 3, 4)
            wait_for(lambda: job.state().assets == 4 and cable.refused, 120, farm.logs)
            cable.port = int(standby.rpartition(":")[2])
            job.end("items")

            assert command.wait() == 0, laptop.logs()
            events = [json.loads(line) for line in command.log.read_text().splitlines() if line.startswith("{")]
            assert [e["job_seq"] for e in events if "job_seq" in e] == list(range(1, job.state().last_seq + 1))
            assert len(list(laptop.folder.glob("out/long/images/*.png"))) == 4
