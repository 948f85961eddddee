"""The request."""

from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field

from flowq.protocol.jobs import JOB_ID
from flowq.sweeps.request import GenerateOptions

MOST_FILES = 100_000


class Upload(BaseModel):
    """What `POST /api/blobs` answered."""

    model_config = ConfigDict(strict=True)

    sha256: Annotated[str, Field(pattern=r"^[0-9a-f]{64}$")]
    name: str | None = Field(None, description="A table's format is told from its ending.")


class NewGeneration(GenerateOptions):
    """The options of `flowq generate`, under the names of its flags. A path is one of `files`, or in FLOWQ_ROOTS."""

    model_config = ConfigDict(
        defer_build=False,
        use_attribute_docstrings=True,
        json_schema_extra={"examples": [{"prompts": ["a lighthouse"], "model": "procedural", "dry_run": True}]},
    )

    table: Upload | str | None = None
    """An upload, or the path of a table or a folder."""
    files: dict[str, Upload] = Field({}, max_length=MOST_FILES)
    """Uploads, by the relative paths that cells and options give them. They lie beside an uploaded table."""
    dry_run: bool = False
    """Only check, count and show the first images."""
    job_id: str | None = Field(default=None, json_schema_extra={"pattern": f"^{JOB_ID}$"})
    """The same request under the same id is that job, so it is safe to repeat."""
    restart: bool = False
    """As in `POST /api/jobs`."""
    update: bool = False
    """As in `POST /api/jobs`."""
