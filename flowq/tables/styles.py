"""Style files, as A1111 keeps them: a name, and text for the prompt and for the negative prompt."""

import difflib
from collections.abc import Callable
from typing import BinaryIO

from flowq.protocol.errors import FlowqError
from flowq.tables.cells import cell_text
from flowq.tables.formats import open_reader
from flowq.tables.settings import SETTINGS, fold
from flowq.tables.source import TableOptions, TableSource, quoted

Style = dict[str, str]
"""Has "prompt" and "negative_prompt"."""

_SLOT = "{prompt}"


def styled(text: str, addition: str) -> str:
    """The style takes the text where it says {prompt}, and otherwise follows it."""
    if _SLOT in addition:
        return addition.replace(_SLOT, text)
    return f"{text.rstrip()}, {addition.strip()}" if text.strip() and addition.strip() else text or addition.strip()


class Styles:
    def __init__(self, name: str, open: Callable[[], BinaryIO]) -> None:
        self.name = name
        self.by_name: dict[str, Style] = {}
        self.repeated: set[str] = set()
        """Names that several styles have. The last one holds, as in A1111."""
        source = TableSource(name, open, TableOptions())
        faults = []
        for line, names, cells, fault, *_ in open_reader(source).records():
            row = {SETTINGS.get(fold(n), fold(n)): cell_text(cell) for n, cell in zip(names, cells, strict=False)}
            title = row.get("name", row.get("style", "")).strip()
            if fault:
                faults.append(f"{name}, line {line}: {fault}")
            elif title and not title.startswith("#"):
                if title in self.by_name:
                    self.repeated.add(title)
                prompt = row.get("prompt", row.get("text", ""))
                self.by_name[title] = {"prompt": prompt, "negative_prompt": row.get("negative_prompt", "")}
        if faults:
            raise FlowqError(*faults)
        if not any("".join(style.values()) for style in self.by_name.values()):
            raise FlowqError(f"{name} holds no styles. Give a table with the columns name, prompt and negative_prompt.")
        self.notes = list(source.notes)
        self._by_case = {title.casefold(): title for title in self.by_name}

    def find(self, title: str) -> str | None:
        """The name as the file spells it."""
        return title if title in self.by_name else self._by_case.get(title.strip().casefold())

    def unknown(self, title: str) -> str:
        near = [name for name in self.by_name if title.casefold() in name.casefold()]
        near = near or difflib.get_close_matches(title, self.by_name, n=5) or list(self.by_name)
        return f"{self.name} has no style {quoted(title)}. Choose one such as {', '.join(map(quoted, near[:5]))}."
