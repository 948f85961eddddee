"""The process that answers one request. The request comes on standard input, and the answer goes to standard output."""

import functools
import os
import resource
import shutil
import sys
import threading
from collections.abc import Iterator
from contextlib import chdir, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from flowq.farm.interface import Submission, checked_job_id
from flowq.graph.builder import graph_of
from flowq.graph.model import Graph
from flowq.protocol.errors import FlowqError, NotFound, RequestTooLarge
from flowq.protocol.jobs import AcceptedJob
from flowq.protocol.logs import configure_logs
from flowq.protocol.values import pack, unpack
from flowq.server import limits
from flowq.server.generating.body import NewGeneration, Upload
from flowq.server.generating.uploads import UploadedFiles
from flowq.server.stored_files import storage_failure
from flowq.settings import Settings
from flowq.sweeps.building import build
from flowq.sweeps.dry_run import LISTED_PROMPTS, DryRun, dry_run_of
from flowq.sweeps.paths import ConfinedPaths
from flowq.sweeps.sweep import Sweep

if TYPE_CHECKING:
    from flowq.farm.direct import DirectFarm

_DATABASE_RETRY_SECONDS = 3


class GenerateRequest:
    """Answers one request. The farm is opened only if it is needed, which a dry run of a list of prompts is not."""

    def __init__(self, request: NewGeneration, settings: Settings, folder: Path) -> None:
        self._request, self._settings = request, settings
        self.files = UploadedFiles(folder / "uploads", folder / "scratch", settings.roots)
        self._paths = ConfinedPaths([root.resolve() for root in settings.roots], self.files)

    @functools.cached_property
    def _farm(self) -> "DirectFarm":
        from flowq.farm.direct import DirectFarm

        return DirectFarm(self._settings, _DATABASE_RETRY_SECONDS)

    def close(self) -> None:
        if "_farm" in vars(self):
            self._farm.close()

    def _table(self) -> Path | None:
        table, uploads = self._request.table, {name: file.sha256 for name, file in self._request.files.items()}
        if isinstance(upload := table, Upload):
            table = (upload.name or "table").rpartition("/")[2]
            if uploads.setdefault(table, upload.sha256) != upload.sha256:
                raise FlowqError(f'The table and one of the "files" are both called "{table:.100}". Rename one.')
        if uploads:
            self.files.lay_out(uploads, self._farm.blobs)
        return None if table is None else Path(str(table))

    @contextmanager
    def _sweep(self) -> Iterator[Sweep]:
        """Meanwhile the working folder is that of the uploads. The farm's own settings may start at the usual one."""
        table = self._table()
        with chdir(self.files.folder):
            options = self._request.sweep_options(table, self._paths)
            sweep = Sweep(replace(options, prompts_title=LISTED_PROMPTS))
            sweep.notes += self.files.unused([*filter(None, [options.table, options.wildcards]), *options.remade])
            yield sweep

    def _submission(self, graph: Graph) -> tuple[Submission, list[str]]:
        from flowq.server.submitting.admission import pin

        job_id, options = checked_job_id(self._request.job_id), self._request.job_options()
        submission, plan = pin(self._farm, job_id, graph, options, self.files)
        for node in submission.graph.nodes:
            node.data, node.pinned = self.files.without_folder(node.data), self.files.without_folder(node.pinned)
        self.files.upload(self._farm.blobs)
        return submission, [warning for warning in plan.warnings if warning not in self.files.notes]

    def answer(self) -> DryRun | AcceptedJob:
        request = self._request
        request.job_options()
        with self._sweep() as sweep:
            graph, dry_run = graph_of(build(sweep)), dry_run_of(sweep) if request.dry_run else None
        if dry_run and request.update:
            submission, _ = self._submission(graph)
            with suppress(NotFound):
                dry_run.update = self._farm.preview_update(submission, self.files)
        if dry_run:
            return dry_run
        submission, warnings = self._submission(graph)
        job = self._farm.submit(submission, again=request.restart, update=request.update)
        return AcceptedJob.of(job, [*sweep.notes, *warnings, *job.warnings])


def answer_or_error(work: GenerateRequest) -> dict[str, Any]:
    try:
        answer = work.answer()
        return {"answer": answer.model_dump(mode="python" if isinstance(answer, DryRun) else "json")}
    except FlowqError as error:
        fault = error
    except MemoryError:
        fault = RequestTooLarge(limits.TOO_MUCH_MEMORY)
    except OSError as error:
        fault = storage_failure(error)
    return {"code": fault.code, "problems": fault.problems}


def _end_with_server(folder: Path) -> None:
    os.read(0, 1)
    shutil.rmtree(folder, ignore_errors=True)
    os._exit(1)


def main() -> None:
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # Whatever a library prints must not get into the answer.
    os.nice(5)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_DATA, (limits.GENERATE_BYTES, limits.GENERATE_BYTES))
    given = unpack(sys.stdin.buffer.read(int(sys.argv[1])))
    folder, settings = Path(given["folder"]), Settings(**given["settings"])
    configure_logs(settings.log_format == "json")
    threading.Thread(target=_end_with_server, args=(folder,), daemon=True).start()
    work = GenerateRequest(NewGeneration.model_validate(given["request"]), settings, folder)
    outcome = work.files.without_folder(answer_or_error(work))
    work.close()
    with answers:
        answers.write(pack(outcome))
    os._exit(0)
