"""`flowq chain`: the calls that made one image."""

import re
from contextlib import closing
from typing import TYPE_CHECKING, Annotated, Any

from flowq.cli import options as o
from flowq.cli.parsing.declaring import argument, option
from flowq.cli.terminal import echo_err, echo_json, table

if TYPE_CHECKING:
    from flowq.farm.interface import Farm
    from flowq.provenance.call_log import CallLog

_MOST_ORIGINS = 4


def chain(
    job_id: o.JobArgument,
    image: Annotated[str, argument("IMAGE", "The image's file, or its asset's number.")],
    limit: Annotated[int, option("N", "The most calls to show.", min=1, max=10_000)] = 200,
    nodes: o.Nodes = None,
    as_json: o.Json = False,
) -> None:
    """Show the calls that made an image, from the first to the last.

    For a job with your own nodes, give their --nodes too.

        flowq chain night images/image-000003.png
    """
    from flowq.cli.submission import load_nodes
    from flowq.embedded.connection import FarmConnection
    from flowq.protocol.values import json_line

    load_nodes(nodes)
    with FarmConnection() as connection:
        farm = connection.farm
        farm.job(job_id)
        number = int(image) if re.fullmatch("[1-9][0-9]{0,14}", image) else farm.review.number_of(job_id, image)
        found = _chain(farm, job_id, number, limit)
    calls = found["calls"][::-1]
    if as_json:
        for call in calls:
            echo_json(json_line(call))
    else:
        table(("CALL", "TYPE", "STATUS", "WHERE", "FROM"), map(_row, calls))
    if found["truncated"]:
        echo_err(f"These are the nearest {limit:,} calls. Raise --limit, or use `flowq export {job_id} --call-graph`.")


def _row(call: dict[str, Any]) -> tuple[str, ...]:
    def origin(need: dict[str, Any]) -> str:
        maker, _, place = need["call"].partition("@")
        is_item = place.partition("/")[0] != ".".join(map(str, need["key"]))
        return f"{maker}@{place}" + (f" item {list(need['key'])}" if is_item else "")

    origins = list(dict.fromkeys(map(origin, call["needs"])))
    more = f" and {len(origins) - _MOST_ORIGINS:,} more" if len(origins) > _MOST_ORIGINS else ""
    where = "cache" if call["cached"] else call["worker"] or call["runs_on"]
    return call["id"], call["node_type"], call["status"], where, ", ".join(origins[:_MOST_ORIGINS]) + more


def _chain(farm: "Farm", job_id: str, number: int, limit: int) -> dict[str, Any]:
    from flowq.farm.remote import RemoteFarm
    from flowq.farm.remote.session import SLOW_TIMEOUT, job_path

    if isinstance(farm, RemoteFarm):
        session, path = farm.session, job_path(job_id, f"/assets/{number}/chain")
        return dict(session.retrying(lambda: session.send("GET", path, params={"limit": limit}, timeout=SLOW_TIMEOUT)))
    from flowq.provenance.ancestry import Ancestry
    from flowq.provenance.chain import chain_of

    with closing(Ancestry(call_log(farm, job_id))) as ancestry:
        return chain_of(ancestry, number, limit).plain()


def call_log(farm: "Farm", job_id: str) -> "CallLog":
    from flowq.farm.direct import DirectFarm
    from flowq.provenance.call_log import CallLog

    assert isinstance(farm, DirectFarm)
    return CallLog(farm, job_id)
