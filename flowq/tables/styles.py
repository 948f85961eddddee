"""Style files of A1111, Fooocus and InvokeAI: a name, and text for the prompt and for the negative prompt."""

import difflib
import re
from collections.abc import Callable
from typing import BinaryIO

from flowq.protocol.errors import FlowqError
from flowq.protocol.wording import counted
from flowq.tables.cells import cell_text
from flowq.tables.formats.detection import open_reader
from flowq.tables.settings import PROMPT_RANKS, SETTINGS, fold
from flowq.tables.source import TableOptions, TableRecord, TableSource, quoted

Style = dict[str, str]
"""Has "prompt" and "negative_prompt"."""

_SLOT = "{prompt}"
_TITLES = ("name", "style", "stylename", "title", "key")
_APPLIES = re.compile("prompt|positive|negative|prefix|suffix|template")


def styled(text: str, addition: str) -> str:
    """The style takes the text where it says {prompt}, and otherwise follows it."""
    if _SLOT in addition:
        return addition.replace(_SLOT, text)
    return f"{text.rstrip()}, {addition.strip()}" if text.strip() and addition.strip() else text or addition.strip()


class Styles:
    """The styles of a file in any table format. `encoding` serves one that is not UTF-8, where it is not clear."""

    def __init__(self, name: str, open: Callable[[], BinaryIO], encoding: str = "") -> None:
        self.name = name
        self.by_name: dict[str, Style] = {}
        self.repeated: set[str] = set()
        """Names that several styles have. The last one holds, as in A1111."""
        source = TableSource(name, open, TableOptions(), fallback_encoding=encoding)
        faults: list[str] = []
        unused: dict[str, None] = {}
        nameless = 0
        for record in open_reader(source).records():
            if record.fault:
                faults.append(f"{name}, line {record.line}: {record.fault}")
                continue
            cells, others = _parts(record)
            title = cells.pop("name").strip()
            nameless += not title and any(text.strip() for text in cells.values())
            if title and not title.startswith("#"):
                if title in self.by_name:
                    self.repeated.add(title)
                self.by_name[title] = cells
                unused |= dict.fromkeys(others)
        if faults:
            raise FlowqError(*faults)
        remedy = "Give a table with the columns name, prompt and negative_prompt."
        if not any("".join(style.values()) for style in self.by_name.values()):
            raise FlowqError(f"{name} holds no styles. {remedy}")
        if unused:
            source.note(f"a style is only a prompt and a negative prompt, so {quoted(next(iter(unused)))} is not used.")
        if nameless:
            source.note(f"passed over {counted(nameless, 'style')} with no name.")
        self.notes = list(source.notes)
        self._by_case = {title.casefold(): title for title in self.by_name}

    def find(self, title: str) -> str | None:
        """The name as the file spells it."""
        return title if title in self.by_name else self._by_case.get(title.strip().casefold())

    def unknown(self, title: str) -> str:
        near = [name for name in self.by_name if title.casefold() in name.casefold()]
        near = near or difflib.get_close_matches(title, self.by_name, n=5) or list(self.by_name)
        return f"{self.name} has no style {quoted(title)}. Choose one such as {', '.join(map(quoted, near[:5]))}."


def _parts(record: TableRecord) -> tuple[dict[str, str], list[str]]:
    """Its name and its two texts, and the other columns that could be meant to apply. InvokeAI nests the texts."""
    cells: dict[str, tuple[str, str]] = {}
    for name, cell in zip(record.names, record.cells, strict=False):
        for key, value in cell.items() if isinstance(cell, dict) else [(name, cell)]:
            if name not in dict(record.meanings):
                cells.setdefault(fold(key), (key, cell_text(value)))
    prompts = sorted((name for name in cells if name in PROMPT_RANKS), key=PROMPT_RANKS.__getitem__)
    chosen = {
        "name": next((name for name in _TITLES if name in cells), ""),
        # Beside a style's name, a description says what it is for.
        "prompt": next((name for name in prompts if name != "description"), ""),
        "negative_prompt": next((name for name in cells if SETTINGS.get(name) == "negative_prompt"), ""),
    }
    others = [
        key
        for name, (key, text) in cells.items()
        if name not in chosen.values() and text.strip() and (name in SETTINGS or _APPLIES.search(name))
    ]
    return {part: cells[name][1] if name else "" for part, name in chosen.items()}, others
