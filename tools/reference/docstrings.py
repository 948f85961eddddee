"""Turns docstrings and values into Markdown, for the pages on the Python API and the built-in nodes."""

import json
import re

from tools.reference.markdown import blocks, bullets, paragraph

_FENCED = re.compile(r"(^```.*?^```$)", re.MULTILINE | re.DOTALL)


def markdown_of(docstring: str) -> str:
    """A docstring is Markdown already. Its paragraphs and bullets are wrapped again, and its code is left alone."""
    parts = []
    for number, piece in enumerate(_FENCED.split(docstring)):
        if number % 2:
            parts.append(piece)
            continue
        for text in re.split(r"\n\s*\n", piece.strip()):
            opening, *items = re.split(r"(?:^|\n)- ", text)
            parts += [paragraph(opening), bullets(items)]
    return blocks(*parts)


def literal(value: object) -> str:
    """A value as Python code, with the double quotes that the manual uses."""
    if isinstance(value, str):
        return json.dumps(value, ensure_ascii=False)
    if isinstance(value, list):
        return f"[{', '.join(map(literal, value))}]"
    if isinstance(value, dict):
        return "{" + ", ".join(f"{literal(name)}: {literal(item)}" for name, item in value.items()) + "}"
    return "..." if value is ... else repr(value).removeprefix("typing.")


def link_to(heading: str, text: str) -> str:
    """A link to a heading of the same page, by the anchor that GitHub gives it."""
    anchor = re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-")
    return f"[{text}](#{anchor})"
