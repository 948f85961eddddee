"""`flowq.run`: a workflow from Python, on the same farm that the command line would use."""

import ast
import os
import traceback
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from flowq.client.result import Result, result_of
from flowq.client.submitting import KnownNodes, prepare_job
from flowq.client.updating import job_to_update, send_update
from flowq.client.warning import JobWarnings, incomplete_warning, warn
from flowq.client.watcher import JobWatcher
from flowq.embedded.attachment import EmbeddedOptions
from flowq.embedded.connection import FarmConnection, absolute_packs
from flowq.farm.interface import checked_job_id
from flowq.farm.obstacle import ObstacleWatch
from flowq.graph.builder import Workflow, folder_of, graph_of
from flowq.graph.model import Graph
from flowq.graph.rewriting import without_subgraphs
from flowq.protocol.errors import FlowqError
from flowq.protocol.events import Event, PublicEvent, as_public
from flowq.protocol.job_defaults import FAIL_FAST, MAX_PENDING, WINDOW
from flowq.protocol.jobs import OnError, job_options
from flowq.sdk import registry
from flowq.sdk.packs import load_packs, packs_loading


def run(
    workflow: Workflow | str | os.PathLike[str],
    params: Mapping[str, Any] | None = None,
    *,
    out: str | os.PathLike[str] | None = None,
    job_id: str | None = None,
    workers: int | None = None,
    tags: Iterable[str] = (),
    nodes: Iterable[str | os.PathLike[str]] = (),
    model: str | None = None,
    on_error: OnError = "continue",
    retries: int | None = None,
    fail_fast: int = FAIL_FAST,
    priority: int = 0,
    cache: bool = True,
    seed: int | None = 0,
    window: int = WINDOW,
    max_pending_keys: int = MAX_PENDING,
    max_pending_messages_per_key: int = MAX_PENDING,
    on_event: Callable[[PublicEvent], None] | None = None,
    update: bool = False,
    llm: str | Iterable[str] = (),
    llm_model: str | None = None,
    llm_requests: int | None = None,
    notify: str | None = None,
) -> Result:
    """Run a workflow, or a workflow file, to its end, on the farm that the commands would use.

    `params` gives the workflow's inputs. With `out`, the results are also written to that output folder. `on_event` is
    called with each [event](events.md). The other options are the flags of [`flowq run`](commands.md#flowq-run) with
    the same names: `cache=False` is `--no-cache`, and `seed=None` is `--seed random`.

    Bad input raises `FlowqError` before anything runs. Failed items do not raise: they give one `FlowqWarning`, and
    the result's `failures` lists them. An exception while it waits, such as `KeyboardInterrupt`, pauses the job.

    It also works in a notebook, where an event loop is running. Your own nodes must be defined in a .py file, which
    the workers import, so a script that defines any must call this under `if __name__ == "__main__":`.
    """
    if packs_loading:
        raise _needs_guard(packs_loading[-1])
    if workers is not None and workers < 1:
        raise FlowqError(f"workers is {workers}. Give at least 1.")
    workflow = workflow if isinstance(workflow, Workflow) else Workflow.load(workflow)
    options = job_options(
        on_error=on_error,
        retries=retries,
        fail_fast=fail_fast,
        priority=priority,
        cache=cache,
        seed=seed,
        notify=notify,
        window=window,
        max_pending_keys=max_pending_keys,
        max_pending_messages_per_key=max_pending_messages_per_key,
    )
    packs = absolute_packs([os.fspath(pack) for pack in ([nodes] if isinstance(nodes, str | os.PathLike) else nodes)])
    load_packs(packs)
    graph, folder = graph_of(workflow), None if out is None else Path(out)
    embedded_options = EmbeddedOptions(workers, [tags] if isinstance(tags, str) else list(tags), packs)
    if llm or llm_model is not None or llm_requests is not None:
        from flowq.embedded.language import read_llm

        servers = read_llm([llm] if isinstance(llm, str) else llm, llm_model, llm_requests)
        embedded_options = replace(embedded_options, llm=servers)
    with FarmConnection(embedded_options) as connection:
        if connection.is_embedded:
            # In place, since `embedded_options` holds this list.
            packs.extend([pack for pack in _packs_of(graph) if pack not in packs])
        prepared = prepare_job(
            graph,
            params or {},
            KnownNodes(connection.descriptors),
            job_id=checked_job_id(job_to_update(job_id, folder) if update else job_id),
            options=options,
            beside=folder_of(workflow),
            out=folder,
            model=model,
            origin=embedded_options.origin,
        )
        warn(prepared.plan.warnings)
        connection.start()
        warn(
            connection.unused(embedded_options) or embedded_options.unused_by(prepared.submission.descriptors.values())
        )
        farm, notices = connection.farm, JobWarnings(ObstacleWatch(connection.farm.obstacle))
        if update:
            accepted, earlier, _ = send_update(farm, prepared, lambda _text: None, counted=False)
        else:
            earlier, accepted = prepared.earlier(farm), prepared.send(farm)
        watcher = JobWatcher(farm, accepted, prepared.folder, earlier.last_seq if earlier else 0)

        def listen(events: list[Event]) -> None:
            notices.on_events(events)
            if on_event:
                for event in events:
                    on_event(as_public(event))

        try:
            warn(accepted.warnings)
            notices.start(accepted)
            job = watcher.follow(listen)
        except BaseException:
            with suppress(FlowqError):
                farm.stop(prepared.submission.job_id, "interrupt")
            raise
        watcher.finish()
        result = result_of(farm, job, prepared.plan.results)
    warn(incomplete_warning(result))
    return result


def _packs_of(graph: Graph) -> list[str]:
    """Where the workers can find the nodes that this process has defined or imported."""
    used = {node.type for node in without_subgraphs(graph, registry.definitions).nodes}
    packs = []
    for definition in registry.added_definitions():
        if definition.type in used:
            file = registry.file_of(definition)
            if file is None or not file.is_file() or "<locals>" in definition.function.__qualname__:
                raise FlowqError(
                    f'The node "{definition.type}" runs in other processes, which cannot import it from where it is. '
                    "Define it at the top level of a .py file, and import that. In a notebook, "
                    "begin its cell with `%%writefile my_nodes.py`."
                )
            if definition.function.__module__ == "__main__" and _is_unguarded(file):
                raise _needs_guard(str(file))
            packs.append(str(file))
    return list(dict.fromkeys(packs))


def _is_unguarded(script: Path) -> bool:
    """Whether the script's statement that led here would also run in each worker that imports it."""
    lines = [line for frame, line in traceback.walk_stack(None) if frame.f_globals.get("__name__") == "__main__"]
    statements = ast.parse(script.read_bytes()).body if lines else []
    calling = [s for s in statements if s.lineno <= lines[-1] <= (s.end_lineno or 0)]
    return any("__name__" not in ast.unparse(s) and not isinstance(s, ast.FunctionDef) for s in calling)


def _needs_guard(file: str) -> FlowqError:
    return FlowqError(
        f"{file} defines nodes, so the workers import it, and it calls flowq.run when imported. "
        'Put that under `if __name__ == "__main__":`.'
    )
