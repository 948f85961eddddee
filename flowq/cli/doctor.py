"""`flowq doctor`."""

import typer

from flowq.cli import options as o
from flowq.cli.terminal import echo, echo_json


def doctor(as_json: o.Json = False) -> None:
    """Check the database, Redis, the blob store, the coordinator and the workers."""
    from flowq.embedded.connection import FarmConnection

    with FarmConnection() as connection:
        findings = connection.farm.diagnose()
    for finding in findings:
        if as_json:
            echo_json(finding.model_dump_json())
        else:
            echo(f"{finding.verdict:<8}{finding.part:<13}{finding.text}")
    raise typer.Exit(int(any(finding.verdict == "FAULT" for finding in findings)))
