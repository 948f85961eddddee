"""`generate` for the Python clients. Like the command, it reads the table here and uploads what the farm lacks."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from flowq.client.submitting import KnownNodes, PreparedJob, prepare_job
from flowq.client.updating import send_update
from flowq.farm.interface import Farm, checked_job_id
from flowq.graph.builder import graph_of
from flowq.protocol.errors import FlowqError, suggestion
from flowq.protocol.jobs import AcceptedJob
from flowq.sweeps.building import build
from flowq.sweeps.dry_run import LISTED_PROMPTS, DryRun, dry_run_of
from flowq.sweeps.request import GenerateOptions
from flowq.sweeps.sweep import Sweep


def _plain(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _read_options(given: Mapping[str, Any]) -> GenerateOptions:
    try:
        return GenerateOptions.model_validate({name: _plain(v) for name, v in given.items() if v is not None})
    except ValidationError as error:
        faults = (
            f'generate has no option "{name}".{suggestion(str(name), GenerateOptions.model_fields)}'
            if fault["type"] == "extra_forbidden"
            else f"The option {name}: {fault['msg']}."
            for fault in error.errors()
            for name in fault["loc"][:1]
        )
        raise FlowqError(*dict.fromkeys(faults)) from None


class GenerateCall:
    """One call of `generate` or `dry_run`. Constructing it checks the options and the whole table."""

    def __init__(
        self,
        farm: Farm,
        table: str | os.PathLike[str] | None,
        job_id: str | None,
        update: bool,
        given: Mapping[str, Any],
    ) -> None:
        if update and job_id is None:
            raise FlowqError("update needs to know which job. Give its job_id.")
        self._farm, self._job_id, self._update = farm, checked_job_id(job_id), update
        options = _read_options(given)
        self._job_options = options.job_options()
        sweep_options = options.sweep_options(None if table is None else Path(table))
        self._sweep = Sweep(replace(sweep_options, prompts_title=LISTED_PROMPTS))

    def _prepared(self) -> PreparedJob:
        graph, nodes = graph_of(build(self._sweep)), KnownNodes(self._farm.descriptors)
        return prepare_job(graph, {}, nodes, job_id=self._job_id, options=self._job_options)

    def dry_run(self) -> DryRun:
        return dry_run_of(self._sweep, self._prepared().preview_update(self._farm) if self._update else None)

    def start(self) -> AcceptedJob:
        """The answer has every warning."""
        prepared = self._prepared()
        if self._update:
            job = send_update(self._farm, prepared, lambda _text: None, counted=False).job
        else:
            job = prepared.send(self._farm, again=False)
        of_plan = (text for text in prepared.plan.warnings if text not in prepared.files.notes)
        return AcceptedJob.of(job, [*self._sweep.notes, *of_plan, *job.warnings])
