"""A farm's health, part by part. It migrates nothing, and one part's fault does not hide another's."""

from flowq.bus.connection import BusError
from flowq.farm.diagnostics.processes import check_coordinator, check_gpus, check_workers
from flowq.farm.diagnostics.servers import check_database, check_redis
from flowq.farm.diagnostics.storage import check_blobs, check_storage
from flowq.protocol.errors import FlowqError
from flowq.protocol.farm import FarmView, Finding
from flowq.protocol.logs import redacted
from flowq.settings import Settings


def diagnose(settings: Settings, view: FarmView | None, blobs: bool = False) -> list[Finding]:
    embedded = settings.redis_url is None
    parts = {
        "database": check_database(settings),
        "redis": check_redis(settings),
        "storage": check_storage(settings),
        "coordinator": check_coordinator(view, embedded),
        "workers": check_workers(view),
        "gpus": check_gpus(),
    }
    if blobs:
        parts["blobs"] = check_blobs(settings)
    findings = []
    for part, checks in parts.items():
        try:
            for verdict, text in checks:
                findings.append(Finding(part=part, verdict=verdict, text=text))
        except (FlowqError, BusError, OSError) as error:
            findings.append(Finding(part=part, verdict="FAULT", text=redacted(str(error))))
    return findings
