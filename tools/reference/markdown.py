"""The pieces of Markdown that the pages share."""

import re
import textwrap
from collections.abc import Iterable, Sequence

WIDTH = 120

_UNBREAKABLE = re.compile(r"`[^`]*`|\[[^\]]*\]\([^)]*\)")
_SPACE = "\0"


def blocks(*parts: str) -> str:
    """Join headings, paragraphs and the like with blank lines, leaving out the empty ones."""
    return "\n\n".join(filter(None, parts))


def paragraph(text: str, first: str = "", rest: str = "") -> str:
    """Wrap text, but never inside code or a link. `first` and `rest` begin the first line and the others."""
    guarded = _UNBREAKABLE.sub(lambda found: found[0].replace(" ", _SPACE), " ".join(text.split()))
    wrapped = textwrap.fill(
        guarded, WIDTH, initial_indent=first, subsequent_indent=rest, break_long_words=False, break_on_hyphens=False
    )
    return wrapped.replace(_SPACE, " ")


def linked(text: str, settings_page: str = "settings.md") -> str:
    """Markdown from a help text: flags become code, and variables become links to their entries."""

    def marked_up(found: re.Match[str]) -> str:
        if (word := found[0]).startswith("FLOWQ_"):
            return f"[`{word}`]({settings_page}#{word.lower()})"
        return word if word.startswith("`") else f"`{word}`"

    return re.sub(r"`[^`]*`|FLOWQ_[A-Z_]+|--[a-z][a-z-]+", marked_up, text)


def anchor(heading: str) -> str:
    return "#" + re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-")


def bullets(items: Iterable[str]) -> str:
    return "\n".join(paragraph(item, "- ", "  ") for item in items)


def code(text: str, language: str = "") -> str:
    return f"```{language}\n{text}\n```"


def table(heading: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    def line(cells: Sequence[str]) -> str:
        return "| " + " | ".join(" ".join(cell.split()).replace("|", r"\|") for cell in cells) + " |"

    return "\n".join([line(heading), "|---" * len(heading) + "|", *map(line, rows)])
