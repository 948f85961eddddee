"""The repository's Markdown files, read as GitHub reads them."""

import functools
import os
import re
from collections import Counter
from pathlib import Path
from urllib.parse import unquote, urlsplit

from markdown_it import MarkdownIt

from checkout import CHECKOUT

_PARSER = MarkdownIt().enable("table")


def files_under(*places):
    """Without hidden folders, and what running flowq or Python leaves."""
    for place in (CHECKOUT / place for place in places):
        if place.is_file():
            yield place
        for folder, inner, names in os.walk(place):
            inner[:] = sorted(name for name in inner if name[0] != "." and name not in ("__pycache__", "out"))
            if "pyvenv.cfg" in names:
                inner.clear()
            else:
                yield from (Path(folder, name) for name in sorted(names))


@functools.cache
def pages():
    return {path: Page(path.read_text(encoding="utf-8")) for path in files_under(".") if path.suffix == ".md"}


class Page:
    def __init__(self, text):
        self.text, self._blocks = text, _PARSER.parse(text)
        self._tokens = [token for block in self._blocks for token in (block, *(block.children or ()))]

    def _html(self, attributes):
        html = "".join(token.content for token in self._tokens if token.type in ("html_block", "html_inline"))
        return re.findall(rf'\s(?:{attributes})="([^"]*)"', html)

    @functools.cached_property
    def anchors(self):
        """A heading's is its text in lower case, without punctuation, and with a number if it came before."""
        seen, anchors = Counter(), set(self._html("id|name"))
        for opening, inline in zip(self._blocks, self._blocks[1:], strict=False):
            if opening.type == "heading_open":
                text = "".join(token.content for token in inline.children if token.type in ("text", "code_inline"))
                anchor = re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-")
                anchors.add(f"{anchor}-{seen[anchor]}" if seen[anchor] else anchor)
                seen[anchor] += 1
        return anchors

    @property
    def links(self):
        """The path and the anchor of each link and image that stays inside the repository."""
        targets = [token.attrs.get("href", token.attrs.get("src")) for token in self._tokens]
        parts = [urlsplit(target) for target in [*targets, *self._html("href|src")] if target is not None]
        return [(unquote(part.path), unquote(part.fragment)) for part in parts if not (part.scheme or part.netloc)]

    @property
    def code_spans(self):
        return [token.content for token in self._tokens if token.type == "code_inline"]

    @property
    def code_blocks(self):
        """The language and the text of each."""
        return [(token.info.strip(), token.content) for token in self._tokens if token.type == "fence"]


def fault_of(target, anchor):
    """Why a link to that file and anchor leads nowhere, if it does."""
    if not (target.exists() and target.is_relative_to(CHECKOUT)):
        return "no such file"
    if anchor and target in pages() and anchor not in pages()[target].anchors:
        return "no such heading"
    return None
