"""The body of `POST /api/generate`."""

from pydantic import BaseModel, ConfigDict, Field

from flowq.protocol.jobs import JOB_ID
from flowq.server.stored_files import Hash
from flowq.sweeps.request import GenerateOptions

MOST_FILES = 100_000


class Upload(BaseModel):
    """What `POST /api/blobs` answered."""

    model_config = ConfigDict(strict=True)

    sha256: Hash
    name: str | None = Field(None, description="A table's format is told from its ending.")


class NewGeneration(GenerateOptions):
    """The options of `flowq generate`, under the names of its flags. A path is one of `files`, or in FLOWQ_ROOTS."""

    model_config = ConfigDict(
        defer_build=False,
        use_attribute_docstrings=True,
        json_schema_extra={"examples": [{"prompts": ["a lighthouse"], "model": "procedural", "dry_run": True}]},
    )

    table: Upload | str | None = None
    """What `POST /api/blobs` answered for a table, or the path of a table or a folder."""
    files: dict[str, Upload] = Field({}, max_length=MOST_FILES)
    """More uploads, by the relative paths that cells and options use, as in `{"photos/a.png": UPLOAD}`. They can be
    source images, a folder of photos, wildcards, a style file or a ComfyUI workflow, but not weights."""
    dry_run: bool = False
    """Start nothing. Only check the request, count its images and describe the first ones."""
    job_id: str | None = Field(default=None, json_schema_extra={"pattern": f"^{JOB_ID}$"})
    """The same request under the same id is that job, so it is safe to repeat."""
    restart: bool = False
    """As in `POST /api/jobs`."""
    update: bool = False
    """As in `POST /api/jobs`."""
