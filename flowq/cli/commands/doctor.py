"""`flowq doctor`."""

from typing import TYPE_CHECKING, Annotated

import typer

from flowq.cli import options as o
from flowq.cli.commands.doctor_model import TrialFlags, read_trial, with_trials
from flowq.cli.exit_status import DONE, FAILED
from flowq.cli.parsing.declaring import switch
from flowq.cli.terminal import echo, echo_err, echo_json
from flowq.protocol.errors import FlowqError

if TYPE_CHECKING:
    from flowq.farm.interface import Farm


def doctor(
    as_json: o.Json = False,
    blobs: Annotated[bool, switch("--blobs", "Also find the jobs whose blobs the store has lost.")] = False,
    adopt_store: Annotated[
        bool,
        switch(
            "--adopt-store", "Make the configured blob store this farm's, because its earlier one is gone for good."
        ),
    ] = False,
    sole_database: Annotated[
        bool,
        switch(
            "--sole-database",
            "Declare that no other database needs this blob store, so that `flowq prune` may remove any blob that "
            "this one does not need.",
        ),
    ] = False,
    *,
    trying: TrialFlags,
    loading: o.LoadingFlags,
) -> None:
    """Check that the farm works, and try a model on it.

    It checks the database and its schema, Redis and its eviction policy, the blob store, the coordinator, the slots,
    and whether this host's torch can use its cards. It exits with status 1 if it finds a fault. --adopt-store and
    --sole-database need the farm's own database, and do not work through FLOWQ_URL.

        flowq doctor
        flowq doctor --model ./sdxl --size 1024x1024
    """
    trial = read_trial(trying, loading)

    from flowq.embedded.connection import FarmConnection

    with FarmConnection() as connection:
        if adopt_store or sole_database:
            _change_ownership(connection.farm, adopt_store, sole_database)
        findings = connection.farm.diagnose(blobs or adopt_store)
    for finding in with_trials(findings, trial):
        if not blobs and (finding.part, finding.verdict) == ("blobs", "FAULT"):
            finding.verdict = "warning"  # Whoever adopts a store knows that what the old one held is gone.
        if as_json:
            echo_json(finding.model_dump_json())
        else:
            echo(f"{finding.verdict:<8}{finding.part:<13}{finding.text}")
    raise typer.Exit(FAILED if any(finding.verdict == "FAULT" for finding in findings) else DONE)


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
            others = "; ".join(ownership.forget_others())
            change = f"The store no longer keeps blobs for {others}" if others else "No other database uses the store"
            echo_err(f"{change}, so `flowq prune` removes any blob that this database does not need.")
    except OSError as error:
        raise FlowqError(f"{str(error).rstrip('.')}.") from None
