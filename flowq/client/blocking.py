"""`flowq.Client`, which submits and finds jobs on a served farm."""

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Self

from flowq.client.handles import JobHandle
from flowq.client.operating import Operating
from flowq.client.submitting import KnownNodes, prepare_job
from flowq.client.warning import warn
from flowq.farm.interface import checked_job_id
from flowq.farm.remote import RemoteFarm
from flowq.graph.builder import Workflow, folder_of, graph_of
from flowq.protocol.errors import FlowqError
from flowq.protocol.jobs import Job, job_options
from flowq.sdk.packs import load_packs
from flowq.settings import load_settings

if TYPE_CHECKING:
    from flowq.client.generating import GenerateCall
    from flowq.sweeps.dry_run import DryRun


class Client(Operating):
    """Submits and follows jobs on a farm that `flowq up` or `flowq coordinator` serves.

    `url` and `token` default to FLOWQ_URL and FLOWQ_TOKEN. Threads may share one client. Use it in a `with` block, or
    call `close`. Whatever the farm refuses raises a `FlowqError`, and what the command line would warn of is a
    `FlowqWarning`.

    ```python
    with flowq.Client() as client:
        job = client.generate(prompts=["a lighthouse"], model="procedural", seeds=4)
        job.download("out")
    ```
    """

    def __init__(self, url: str | None = None, token: str | None = None) -> None:
        settings = load_settings()
        if not (url := url or settings.url):
            raise FlowqError("No farm is named. Give Client a URL, set FLOWQ_URL, or use flowq.run on this machine.")
        self._farm = RemoteFarm(url, token or settings.token)

    def submit(
        self,
        /,
        workflow: Workflow | str | os.PathLike[str],
        params: Mapping[str, Any] | None = None,
        *,
        job_id: str | None = None,
        model: str | None = None,
        **options: Any,
    ) -> JobHandle:
        """Check a workflow or a workflow file, upload the files that it names, and start it as a job.

        `params` are values for its input nodes, and `model` is for those of its generators that name none. `options`
        are `on_error`, `retries`, `fail_fast`, `priority` and `notify`, as in [`flowq run`](commands.md#flowq-run), and
        `cache`, `seed` (None draws one) and `latest_only` (see `View`).

        The same workflow under the same `job_id` is the same job, and does not run again. If that job is under way, it
        takes the options that you name. A different workflow under that id raises `Conflict`.
        """
        workflow = workflow if isinstance(workflow, Workflow) else Workflow.load(workflow)
        load_packs()
        prepared = prepare_job(
            graph_of(workflow),
            params or {},
            KnownNodes(self._farm.descriptors),
            job_id=checked_job_id(job_id),
            options=job_options(**options),
            beside=folder_of(workflow),
            model=model,
        )
        warn(prepared.plan.warnings)
        job = prepared.send(self._farm, again=False)
        warn(job.warnings)
        return JobHandle(self._farm, job.id)

    def generate(
        self,
        /,
        table: str | os.PathLike[str] | None = None,
        *,
        job_id: str | None = None,
        update: bool = False,
        **options: Any,
    ) -> JobHandle:
        """Start the job that [`flowq generate`](commands.md#flowq-generate) would start.

        `table` is a table or a folder on this machine. In its place you can give `prompts=[...]`. `options` are the
        command's flags with underscores, such as `seed_mode="per-row"`, and `from_` stands for `--from`. A flag that
        may repeat takes a list. The flags for the output folder and the embedded farm are not taken.

        With `update`, the job `job_id` takes the edited table or options, and draws only what has changed.
        """
        job = self._generate_call(table, job_id, update, options).start()
        warn(job.warnings)
        return JobHandle(self._farm, job.id)

    def dry_run(
        self,
        /,
        table: str | os.PathLike[str] | None = None,
        *,
        job_id: str | None = None,
        update: bool = False,
        **options: Any,
    ) -> "DryRun":
        """Check the same arguments as `generate` takes, and describe the images that it would make. Nothing starts."""
        return self._generate_call(table, job_id, update, options).dry_run()

    def _generate_call(
        self, table: str | os.PathLike[str] | None, job_id: str | None, update: bool, options: Mapping[str, Any]
    ) -> "GenerateCall":
        from flowq.client.generating import GenerateCall

        load_packs()
        return GenerateCall(self._farm, table, job_id, update, options)

    def job(self, job_id: str) -> JobHandle:
        """Return the handle of a job that exists, or raise `NotFound`."""
        return JobHandle(self._farm, self._farm.job(job_id).id)

    def jobs(self, limit: int = 50) -> list[Job]:
        """Return the states of the newest jobs, the newest first."""
        return self._farm.jobs(limit)

    def close(self) -> None:
        """Close the connections to the farm. Its jobs run on."""
        self._farm.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
