"""What the OpenAPI document has beyond FastAPI's defaults. docs/reference/routes.md is generated from it."""

from typing import Any

from fastapi import FastAPI

SUBJECTS = {
    "jobs": "Submit, follow, stop and resume jobs, and read their results.",
    "assets": "List and download the images that jobs have saved.",
    "review": "Compare a job's images, and pick or reject them.",
    "blobs": "Upload and download files, which are named by their SHA-256.",
    "calls": "Read a job's call graph: what made an image, and what was made from it.",
    "farm": "Watch and steer the slots, and read what they cost.",
    "access": "Sign a browser in and out.",
}
"""The routes' tags, in the order in which they are listed."""


class DocumentedApp(FastAPI):
    """Declares the bearer token, and takes each route's summary from the first paragraph of its docstring."""

    _completed: dict[str, Any] | None = None

    def openapi(self) -> dict[str, Any]:
        if (document := super().openapi()) is not self._completed:
            _complete(document)
            self._completed = document
        return document


def _complete(document: dict[str, Any]) -> None:
    document["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
    document["security"] = [{"token": []}]
    for operation in (operation for methods in document["paths"].values() for operation in methods.values()):
        operation["summary"], _, details = operation.pop("description", "").partition("\n\n")
        if details:
            operation["description"] = details
