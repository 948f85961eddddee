"""The options that choose among a job's images. `ImageFilter.of` takes their values."""

from typing import Annotated

import typer

Search = Annotated[str | None, typer.Option(metavar="TEXT", help="Only images whose prompt contains this.")]
Where = Annotated[
    list[str] | None,
    typer.Option(
        metavar="NAME=VALUE",
        help="Only images with this setting, column or result. Also != < <= > >= and ~ (contains). May repeat.",
    ),
]
Marks = Annotated[
    list[str] | None,
    typer.Option("--mark", metavar="MARK", help="Only images that are picked, rejected or none. May repeat."),
]
