"""The `flowq` command inside the test's own process, for tests that run it dozens of times on a farm that is up."""

import contextlib
import io
import os
from unittest import mock

from farms import read_lines
from flowq.cli.app import app
from flowq.protocol.errors import FlowqError


class Terminal:
    def __init__(self, folder, farm, remote=False):
        self.folder, self.farm = folder, farm
        own = {name: value for name, value in farm.env.items() if name.startswith("FLOWQ_")}
        self._env = farm.remote | {"FLOWQ_HOME": str(folder / ".flowq")} if remote else own

    def flowq(self, *arguments, status=0):
        """All that it printed. Bad input is status 2."""
        said = io.StringIO()
        with contextlib.ExitStack() as stack:
            stack.enter_context(mock.patch.dict(os.environ, self._env))
            stack.enter_context(contextlib.chdir(self.folder))
            stack.enter_context(contextlib.redirect_stdout(said))
            stack.enter_context(contextlib.redirect_stderr(said))
            try:
                app(list(map(str, arguments)), prog_name="flowq")
            except SystemExit as ending:
                code = ending.code
            except FlowqError as error:
                code = 2
                print(error)
        assert code == status, f"{said.getvalue()}\n{self.farm.logs()}"
        return said.getvalue()

    def manifest(self, out):
        return read_lines(self.folder / out / "manifest.jsonl")

    def files(self, out):
        """The content of each file under images/."""
        folder = self.folder / out
        found = (path for path in (folder / "images").rglob("*") if path.is_file())
        return {path.relative_to(folder).as_posix(): path.read_bytes() for path in found}

    def drawn(self, job_id):
        """The prompt of each image that a slot has drawn for the job, over all its runs."""
        events = self.farm.events(job_id, "generation_complete")
        return [event["properties"]["prompt"] for event in events if event["worker"] and event["node_id"] == "image"]
