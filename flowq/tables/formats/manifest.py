"""flowq's own manifest.jsonl or manifest.csv as a table, which makes the same images again."""

import json
import re
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import PurePosixPath
from typing import Any

from flowq.protocol.models import COMFYUI
from flowq.protocol.wording import counted
from flowq.tables.mapping import read_map
from flowq.tables.settings import FILES, is_engine_input
from flowq.tables.source import TableRecord, TableSource

_SIGNATURE = frozenset({"file", "node", "key", "index", "sha256", "worker"})
_ESCAPED = re.compile(r"'+(\s*[-=+@＝＋－＠]|[\t\r\n])")
_FORMATS = {".jpg": "jpeg", ".jpeg": "jpeg", ".webp": "webp"}
_FIXED = ("dtype", "controlnet", "quantize", "compile", "components")
_STRUCTURED = ("columns", "files", "asked", "components", "references")
_OF_A_WORKFLOW = ("model", "width", "height", "negative_prompt", "steps", "guidance", "scheduler", "strength")
_FROM_A_FILE = ("strength", "mask", "control", "references")


def with_manifest(records: Iterator[TableRecord], source: TableSource, is_grid: bool) -> Iterator[TableRecord]:
    """The records of any other table are left as they are."""
    first = list(islice(records, 1))
    if first and _is_manifest({name.lower() for name in first[0].names}) and source.use_new_rule():
        return _Manifest(source, is_grid).records(chain(first, records))
    return chain(first, records)


def _is_manifest(names: set[str]) -> bool:
    """Someone may have deleted two of its fields. But any list of files may have four such names."""
    missing = len(_SIGNATURE - names)
    return missing <= 1 or (missing == 2 and ({"node", "sha256"} <= names or {"prompt", "seed"} <= names))


class _Manifest:
    """Turns each line that a prompt made into the row that would make it again."""

    def __init__(self, source: TableSource, is_grid: bool) -> None:
        self._source, self._is_grid = source, is_grid
        self._has_files = any(setting in FILES for setting, _ in read_map(source.options.map))

    def records(self, lines: Iterator[TableRecord]) -> Iterator[TableRecord]:
        derived = 0
        try:
            for line in lines:
                if line.fault:
                    yield line
                elif self._is_generated(cells := self._cells(line)):
                    self._keep_job_inputs(cells)
                    yield self._record(line, cells)
                else:
                    derived += 1
        finally:  # Also when --limit ends the reading.
            if derived:
                self._source.note(
                    f"passed over {counted(derived, 'line')} that no prompt made by itself: contact sheets, "
                    "further outputs, and images that were made from others."
                )

    def _cells(self, line: TableRecord) -> dict[str, Any]:
        cells = {
            name if "." in name else name.lower(): cell for name, cell in zip(line.names, line.cells, strict=False)
        }
        if self._is_grid:
            # The apostrophe that keeps a spreadsheet from taking the text for a formula.
            cells = {name: text[1:] if _ESCAPED.match(text) else text for name, text in cells.items()}
            for name in _STRUCTURED:
                cells |= {name: _parsed(cells[name])} if name in cells else {}
        return cells

    def _is_generated(self, cells: dict[str, Any]) -> bool:
        is_further = cells.get("position") not in (None, "", 0, "0")
        return bool(cells.get("prompt") or cells.get("model")) and not is_further and not cells.get("made_from")

    def _keep_job_inputs(self, cells: dict[str, Any]) -> None:
        fixed = {name: cells[name] for name in _FIXED if cells.get(name)}
        if "compile" in fixed:
            fixed["compile"] = str(fixed["compile"]).lower() == "true"
        if format := _FORMATS.get(PurePosixPath(str(cells.get("file"))).suffix):
            fixed["format"] = format
        if self._source.fixed is None:
            self._source.fixed = fixed
        elif fixed != self._source.fixed:
            names = sorted(
                name for name in {*fixed, *self._source.fixed} if fixed.get(name) != self._source.fixed.get(name)
            )
            self._source.note(
                f"its images differ in {names[0]}, which holds for a whole job. That of the first is used."
            )

    def _record(self, line: TableRecord, cells: dict[str, Any]) -> TableRecord:
        own, files = cells.get("columns"), cells.get("files")
        asked = cells["asked"] if isinstance(cells.get("asked"), dict) else {}
        if asked:
            self._source.note(
                'a ComfyUI workflow\'s settings come from the field "asked". '
                "Those that are not listed there stay the workflow's own."
            )
            cells |= _as_asked(cells, asked)
        if str(cells.get("workflow")).startswith(f"{COMFYUI}:"):
            cells["model"] = cells["workflow"]
        self._source.models.setdefault(str(cells.get("model")), set()).add(str(asked.get("hash", "")))
        files = files if isinstance(files, dict) else {}
        if not (files or self._has_files) and any(cells.get(name) for name in _FROM_A_FILE):
            fault = "it was made from an image whose path is not recorded. Add a column, and give --map image=COLUMN."
            return TableRecord(line.line, (), (), fault)
        cells |= files
        meanings = {name: name for name in cells if is_engine_input(name) and not name.startswith("columns.")}
        meanings |= {name: name for name in (*files, "strength") if name in cells}
        own = own if isinstance(own, dict) else {"prompt": cells.get("prompt", "")}
        # Its other fields describe the file that was made, and the row's own cells are there for --template.
        cells |= {
            name: cell for name, cell in own.items() if name in self._source.options.variables and name not in cells
        }
        names = tuple(cells)
        return TableRecord(line.line, names, list(cells.values()), "", own, tuple(meanings.items()), given=names)


def _as_asked(cells: dict[str, Any], asked: dict[str, Any]) -> dict[str, Any]:
    """The line itself tells what ran: the checkpoint, the size after any upscaling, and what engine inputs set."""
    settings = {name: asked.get(name) for name in _OF_A_WORKFLOW}
    settings |= {name: asked[name] for name in ("prompt", "seed") if name in asked}
    has_inputs = any(is_engine_input(name) and cell not in (None, "") for name, cell in cells.items())
    if settings.get("prompt") == "" and not (cells.get("files") or has_inputs):
        del settings["prompt"]  # A row needs one, and this one ran.
    return settings


def _parsed(text: str) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        return text
