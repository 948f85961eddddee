"""Reads the wildcards of `--wildcards DIR`: text files with an option a line, and lists in YAML or JSON."""

import codecs
import fnmatch
import json
import os
import re
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from flowq.extras import require
from flowq.protocol.errors import FlowqError, suggestion
from flowq.protocol.roots import leads_outside
from flowq.sweeps.paths import ANYWHERE, Paths

if TYPE_CHECKING:
    from flowq.nodes.generation.choices.resolving import Line

_COMMENT = re.compile(r"^\s*#.*|\s#(\s.*)?$")
_WEIGHTED = re.compile(r"(\d{1,9}(?:\.\d{1,9})?)::(.*)")
_MOST_LISTS = 100_000


class WildcardFolder:
    """Finds a wildcard's lines as Dynamic Prompts does. `used` gains each one that is asked for, for the workflow."""

    def __init__(self, path: Path | None, paths: Paths = ANYWHERE) -> None:
        self._check = paths.check
        self._path = path and Path(os.path.expanduser(path))  # noqa: PTH111 (pathlib's raises for an unknown user)
        self.used: dict[str, list[Line]] = {}
        self._unreadable: list[str] = []
        self._missing: dict[str, str] = {}
        if self._path and not os.path.isdir(self._path):  # noqa: PTH112 (pathlib's raises for a name that is too long)
            raise FlowqError(f"--wildcards {path} is not a folder. Give the one that holds the wildcards' files.")

    def lines_of(self, name: str) -> "list[Line]":
        if name in self._missing:
            raise FlowqError(self._missing[name])
        if name not in self.used:
            try:
                self.used[name] = self._read(name)
            except FlowqError as error:
                self._missing[name] = str(error)
                raise
        return self.used[name]

    def _read(self, name: str) -> "list[Line]":
        if self._path is None:
            raise FlowqError(f"__{name:.60}__ is a wildcard. Give --wildcards DIR, or write \\_ if it is text.")
        pattern, known = re.sub(r"[\\/]+", "/", name).strip("/"), self._sources
        found = [pattern] if pattern in known else [each for each in known if fnmatch.fnmatchcase(each, pattern)]
        if not (found := found or [each for each in known if fnmatch.fnmatchcase(each, f"*/{pattern}")]):
            hint = suggestion(pattern, known) or f" Add {pattern:.60}.txt, with an option on each line."
            raise FlowqError(" ".join([f"{self._path} has no wildcard __{name:.60}__.{hint}", *self._unreadable[:3]]))
        sources = [source for each in sorted(found) for source in known[each]]
        lines = [line for source in sources for line in (_text_lines(source) if isinstance(source, Path) else source)]
        if not lines:
            raise FlowqError(f"The wildcard __{name:.60}__ in {self._path} is empty. Put an option on each line.")
        return list({repr(line): line for line in lines}.values())

    @cached_property
    def _sources(self) -> "dict[str, list[Path | list[Line]]]":
        """A text file is read only when it is used."""
        assert self._path
        sources: dict[str, list[Path | list[Line]]] = {}
        seen: set[str] = set()
        for folder, folders, names in os.walk(self._path, followlinks=True):
            real, inside = os.path.realpath(folder), Path(folder).relative_to(self._path)
            is_new = real not in seen
            for listed in (folders, names):
                listed[:] = [name for name in listed if not leads_outside(Path(folder, name), self._check)]
            seen.add(real)
            folders[:] = sorted(name for name in folders if is_new and not name.startswith("."))
            for file in (Path(folder, name) for name in sorted(names) if is_new and not name.startswith(".")):
                if file.suffix.lower() == ".txt" and file.is_file():
                    sources.setdefault((inside / file.stem).as_posix(), []).append(file)
                elif file.suffix.lower() in (".yaml", ".yml", ".json") and file.is_file():
                    for name, lines in self._lists(file).items():
                        sources.setdefault((inside / name).as_posix(), []).append(lines)
        return sources

    def _lists(self, file: Path) -> "dict[str, list[Line]]":
        """A file that cannot be read matters only if a wildcard is then missing."""
        try:
            return _lists(_document(file), file)
        except FlowqError as error:
            self._unreadable.append(str(error))
            return {}


def _text(file: Path) -> str:
    try:
        data = file.read_bytes()
        return data.decode("utf-16" if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig")
    except OSError as error:
        raise FlowqError(f"{file} cannot be read: {error.strerror}. Check its permissions.") from None
    except UnicodeDecodeError as error:
        line = error.object[: error.start].count(b"\n") + 1
        raise FlowqError(f"{file} is not UTF-8, as line {line} shows. Save it as UTF-8.") from None


def _text_lines(file: Path) -> "list[Line]":
    if "\0" in (text := _text(file)):
        raise FlowqError(f"{file} is not UTF-8. Save it as UTF-8.")
    return [_line(line) for written in re.split(r"[\r\n]+", text) if (line := _COMMENT.sub("", written).strip())]


def _line(text: str) -> "Line":
    return [found[2], float(found[1])] if (found := _WEIGHTED.fullmatch(text)) else text


def _document(file: Path) -> object:
    """Every scalar is the text that was written: YAML would read `no` as false, and `007` as 7."""
    text = _text(file)
    if file.suffix.lower() == ".json":
        try:
            return json.loads(text, parse_int=str, parse_float=str)
        except (ValueError, RecursionError) as error:
            raise FlowqError(f"{file} is not JSON: {error}.") from None
    yaml = require("yaml", "yaml", f"Reading {file}")
    try:
        return yaml.load(text, getattr(yaml, "CBaseLoader", yaml.BaseLoader))
    except (yaml.YAMLError, RecursionError) as error:
        raise FlowqError(f"{file} is not YAML: {' '.join(str(error).split()):.200}.") from None


def _lists(document: object, file: Path) -> "dict[str, list[Line]]":
    """By the path of their keys. A list that is the whole file has the file's name."""
    found: dict[str, list[Line]] = {}
    waiting = list(document.items()) if isinstance(document, dict) else [(file.stem, document)]
    for name, value in waiting:
        if len(waiting) > _MOST_LISTS:
            raise FlowqError(f"{file} has more than {_MOST_LISTS:,} lists. Split it.")
        if isinstance(value, dict):
            waiting += [(f"{name}/{key}", inner) for key, inner in value.items()]
        elif value:
            items = value if isinstance(value, list) else [value]
            found[name] = [_item(item, f"{file}, under {name:.60}") for item in items if item]
    return found


def _item(item: object, place: str) -> "Line":
    if isinstance(item, str):
        return _line(item.strip())
    fields = item if isinstance(item, dict) else {}
    text, weight = fields.get("text", fields.get("content")), fields.get("weight", 1)
    if isinstance(text, str) and _WEIGHTED.fullmatch(f"{weight}::"):
        return [text, float(weight)]
    raise FlowqError(f"{place}, has an option that is no text. Put it in quotes, as a line that starts with {{ needs.")
