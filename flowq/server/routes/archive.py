"""The route that streams a selection of a job's images as a zip file."""

from collections.abc import AsyncIterator, Generator
from typing import Annotated

from fastapi import Query, Response
from fastapi.responses import StreamingResponse
from starlette.concurrency import run_in_threadpool

from flowq.output.archive import Archive
from flowq.output.layouts import read_layouts
from flowq.output.selection import selected, selection_name
from flowq.server.wire.filters import Filter
from flowq.server.wire.routing import Farm, JobId, api_router

router = api_router("assets")

_ZIP = "application/zip"


async def _streamed(blocks: Generator[bytes, None, None]) -> AsyncIterator[bytes]:
    """If the client goes away, the archive is closed, which ends its threads and frees its files."""
    try:
        while (block := await run_in_threadpool(next, blocks, None)) is not None:
            yield block
    finally:
        blocks.close()


@router.get(
    "/jobs/{id}/archive",
    response_class=Response,
    responses={200: {"content": {_ZIP: {"schema": {"type": "string", "format": "binary"}}}}},
)
def get_archive(
    farm: Farm,
    id: JobId,
    only: Filter,
    layout: Annotated[list[str] | None, Query(description="As `flowq export --layout`.")] = None,
) -> Response:
    """Download a job's images and their manifests as a streamed zip file.

    Rejected images are left out, unless `mark` or `numbers` names them. An image that the blob store has lost is named
    in MISSING.txt.
    """
    job, layouts = farm.job(id), read_layouts(layout or ())
    assets, name = selected(farm.manifest(id, only), only), selection_name(job.id, only)
    archive = Archive(job.id, assets, farm.blobs.open, job.ended_at or job.created_at, layouts)
    headers = {"Content-Disposition": f'attachment; filename="{name}.zip"', "Cache-Control": "no-store"}
    # A proxy would otherwise hold gigabytes on its own disk first.
    return StreamingResponse(
        _streamed(archive.blocks()), media_type=_ZIP, headers=headers | {"X-Accel-Buffering": "no"}
    )
