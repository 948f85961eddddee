"""`flowq doctor`."""

from typing import TYPE_CHECKING, Annotated

import typer

from flowq.cli import options as o
from flowq.cli.commands import doctor_model as m
from flowq.cli.terminal import echo, echo_err, echo_json
from flowq.protocol.errors import FlowqError

if TYPE_CHECKING:
    from flowq.farm.interface import Farm


def doctor(
    as_json: o.Json = False,
    blobs: Annotated[bool, typer.Option("--blobs", help="Also find the jobs whose blobs the store has lost.")] = False,
    adopt_store: Annotated[
        bool, typer.Option("--adopt-store", help="Go on with this blob store, since the farm's own is gone for good.")
    ] = False,
    sole_database: Annotated[
        bool, typer.Option("--sole-database", help="Declare that no other database needs this blob store.")
    ] = False,
    model: m.Model = None,
    size: m.Size = "",
    steps: m.Steps = "",
    dtype: m.Dtype = "",
    offload: m.Offload = "",
    quantize: m.Quantize = "",
    compile: m.Compile = False,
    component: m.Component = None,
    controlnet: m.Controlnet = "",
    lora: m.Lora = None,
    comfyui: o.Comfyui = None,
) -> None:
    """Check the database, Redis, the blob store, the coordinator and the workers."""
    trial = m.read_trial(locals())

    from flowq.embedded.connection import FarmConnection

    with FarmConnection() as connection:
        if adopt_store or sole_database:
            _change_ownership(connection.farm, adopt_store, sole_database)
        findings = connection.farm.diagnose(blobs or adopt_store)
    for finding in m.with_trials(findings, trial):
        if not blobs and (finding.part, finding.verdict) == ("blobs", "FAULT"):
            finding.verdict = "warning"  # Whoever adopts a store knows that what the old one held is gone.
        if as_json:
            echo_json(finding.model_dump_json())
        else:
            echo(f"{finding.verdict:<8}{finding.part:<13}{finding.text}")
    raise typer.Exit(int(any(finding.verdict == "FAULT" for finding in findings)))


def _change_ownership(farm: "Farm", adopt_store: bool, sole_database: bool) -> None:
    from flowq.farm.direct import DirectFarm
    from flowq.farm.storage.ownership import Ownership

    if not isinstance(farm, DirectFarm):
        raise FlowqError(
            "--adopt-store and --sole-database do not work through FLOWQ_URL. "
            "Run this on the coordinator's host, with its FLOWQ_DATABASE_URL and FLOWQ_STORAGE_URL."
        )
    ownership, place = Ownership(farm.database, farm.blobs.backend), farm.settings.storage
    try:
        if adopt_store:
            changed = ownership.adopt()
            restart = " Restart any `flowq worker` and `flowq up` that is running." if changed else ""
            echo_err(f"{place} is {'now' if changed else 'already'} this farm's blob store.{restart}")
        if sole_database:
            if not (ownership.recorded().identity or ownership.has_blobs() or ownership.replaces_its_users()):
                raise FlowqError(
                    f"The database {farm.database.name} has never used {place}, so nothing was changed. "
                    "Set FLOWQ_DATABASE_URL to the farm's."
                )
            forgotten = "; ".join(ownership.forget_others()) or "none"
            echo_err(f"`flowq prune` now removes any blob that this database does not need. Forgotten: {forgotten}.")
    except OSError as error:
        raise FlowqError(f"{str(error).rstrip('.')}.") from None
