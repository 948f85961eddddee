"""What `run` and `generate` do with a workflow: check it, submit it, and stay with it."""

import sys
from collections.abc import Mapping
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any, NoReturn

import typer

from flowq.cli.options import listed, read_servers
from flowq.cli.staying import leave_running, stay
from flowq.cli.terminal import mention
from flowq.client.attending import Attendant
from flowq.client.submitting import KnownNodes, prepare_job
from flowq.embedded.attachment import Wish
from flowq.embedded.choosing import Connection, anchored
from flowq.farm.interface import checked_job_id
from flowq.graph.builder import Workflow, folder_of, graph_of
from flowq.graph.parameters import Text
from flowq.protocol.errors import FlowqError
from flowq.protocol.jobs import JobOptions
from flowq.sdk.registry import added_definitions, load_packs


def read_params(options: list[str] | None) -> dict[str, Text]:
    params = {}
    for option in options or ():
        name, equals, value = option.partition("=")
        if not equals or not name:
            raise FlowqError(f"--param is {option!r:.80}. Write --param NAME=VALUE.")
        if name in params:
            raise FlowqError(f"--param gives {name} twice. Give a list as JSON: --param '{name}=[1, 2]'.")
        params[name] = Text(value)
    return params


def load_nodes(nodes: list[str] | None) -> list[str]:
    """Returns the packs as other processes should name them. A faulty node is refused here, and not on each slot."""
    with redirect_stdout(sys.stderr):  # What a pack prints would spoil --json.
        load_packs(nodes or [])
    for definition in added_definitions():
        _ = definition.descriptor
    return anchored(nodes or [])


def wish_of(workers: int | None, tags: list[str] | None, nodes: list[str] | None, comfyui: list[str] | None) -> Wish:
    return Wish(workers, listed(tags), load_nodes(nodes), read_servers(comfyui))


def carry_out(
    workflow: Workflow,
    options: JobOptions,
    wish: Wish,
    *,
    params: Mapping[str, Any] | None = None,
    model: str | None = None,
    out: Path | None,
    job_id: str | None,
    as_json: bool,
    detach: bool,
) -> NoReturn:
    job_id = checked_job_id(job_id)
    with Connection(wish, detach=detach) as connection:
        prepared = prepare_job(
            graph_of(workflow),
            params or {},
            KnownNodes(connection.descriptors),
            job_id=job_id,
            options=options,
            beside=folder_of(workflow),
            out=out or Path("out", job_id),
            model=model,
            origin=wish.record,
        )
        for warning in prepared.plan.warnings:
            mention(f"Warning: {warning}")
        if connection.settings.url and (wish.workers or wish.tags or wish.comfyui):
            mention("Warning: --workers, --tags and --comfyui have no effect on the farm at FLOWQ_URL.")
        connection.start()
        farm = connection.farm
        if detach:
            status = leave_running(prepared.send(farm), as_json)
        else:
            status = stay(farm, Attendant.after_sending(farm, prepared), as_json)
    raise typer.Exit(status)
