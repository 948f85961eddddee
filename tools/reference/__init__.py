"""Writes the pages of docs/reference that are generated from the code. Run it with `make docs`.

Each page has a module of its name here, whose `render()` returns the page's Markdown. The text must be the same on
every machine, in every terminal, and with or without flowq's extras, since a test compares it with the committed page.
"""

import importlib
from pathlib import Path

FOLDER = Path(__file__).parents[2] / "docs/reference"
PAGES: tuple[str, ...] = (
    "commands",
    "settings",
    "python",
    "builtin-nodes",
    "routes",
)
"""The pages' names, without `.md`. The module of `builtin-nodes` is `builtin_nodes`."""


def page_text(name: str) -> str:
    """The page as it should be, below a comment that tells an editor where its text comes from."""
    module = name.replace("-", "_")
    markdown: str = importlib.import_module(f"{__name__}.{module}").render()
    notice = f"<!-- Do not edit. `make docs` writes this page from the code, with tools/reference/{module}.py. -->"
    return f"{notice}\n\n{markdown.strip()}\n"
