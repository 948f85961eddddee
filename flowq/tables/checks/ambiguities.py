"""Says where a table may well mean something other than what was read, and which flag settles it."""

import re
import shlex
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from flowq.photos import is_photo_name
from flowq.protocol.errors import FlowqError
from flowq.protocol.roots import leads_outside
from flowq.protocol.wording import counted
from flowq.tables.cells import cell_text
from flowq.tables.checks.bad_rows import Spans
from flowq.tables.checks.survey import Survey
from flowq.tables.columns import Columns
from flowq.tables.mapping import read_map
from flowq.tables.other_tools.infotext import is_infotext_line
from flowq.tables.settings import PROMPT_RANKS, STRONG_RANK, BadValue, fold, is_per_row_seed, is_prose, read_setting
from flowq.tables.source import TableRecord, TableSource, quoted

_SAMPLE_ROWS = 200
_SAMPLE_COLUMNS = 300
_SAMPLE_TEXT = 200
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+")
_BY_WORD = {
    "seed": "seed", "steps": "steps", "guidance": "guidance", "cfg": "guidance", "width": "width", "height": "height",
    "negative": "negative_prompt", "neg": "negative_prompt", "sampler": "scheduler", "strength": "strength",
    "denoise": "strength", "denoising": "strength",
}  # fmt: skip
_COUNTS = "count copies repeats numimages nimages nsamples numsamples niter batchsize numoutputs numimagesperprompt"
_BY_NAME = {"scale": "guidance", "step": "steps", "w": "width", "h": "height"} | dict.fromkeys(_COUNTS.split(), "count")
_NOT_A_PROMPT = frozenset({
    "negative", "neg", "id", "idx", "index", "type", "category", "source", "system", "template", "style", "prefix",
    "suffix", "llm",
})  # fmt: skip
_LIST_MARK = re.compile(r"(\d+[.)]|[-*•]) +\S")
_MODEL = re.compile(r"procedural|.*[/\\:].*|.*\.(safetensors|ckpt|gguf|pt|bin|json)", re.IGNORECASE)
_FLAG = re.compile(r"(?:^|\s)(--[a-z]{1,20}[a-z_]*)(?:\s|$)")
_JSON = re.compile(r'[\[{\s]+"[^"]*"\s*[:,\]]')
_SMALLEST_SIDE = 128


class Ambiguities:
    """Looks for signs that a table was misread, such as an unused column that is named like a setting.

    It is given each row of a survey. Unquoted separators are looked for in all, and the rest in the first 200.
    """

    def __init__(self, source: TableSource, separator: str, folder: Path | None) -> None:
        self._source, self._folder = source, folder
        self._separator = separator if separator in (",", ";") else ""
        self._mapped = dict(read_map(source.options.map))
        self._ignored = set(map(fold, source.options.ignore))
        self._samples: dict[str, list[str]] = {}
        self._seen = 0
        self._spills, self._first_spill = Spans(most=8), ""
        self._has_long_rows = False

    def add(self, record: TableRecord, columns: Columns, row: int) -> None:
        if record.fault:
            self._has_long_rows = self._has_long_rows or len(record.cells) > len(record.names)
            return
        if self._separator and len(record.cells) > 1 and record.own is None:  # A manifest's cells are not all text.
            self._look_for_spill(record, columns, row)
        if self._seen < _SAMPLE_ROWS:
            self._seen += 1
            for name, cell in _flattened(record):
                if (text := cell_text(cell).strip()) and (
                    name in self._samples or len(self._samples) < _SAMPLE_COLUMNS
                ):
                    self._samples.setdefault(name, []).append(_shortened(text))

    def _look_for_spill(self, record: TableRecord, columns: Columns, row: int) -> None:
        """A cell that starts with a blank and a word, after one of text, is likely the rest of that text."""
        cells = record.cells
        for at in range(1, len(cells)):
            if cells[at].startswith(" ") and any(map(str.isalpha, cells[at])) and cells[at - 1].strip():
                if self._separator in cells[at - 1]:  # That cell was in quotes, and so is whole.
                    continue
                negatives = (place for setting, place in columns.settings if setting == "negative_prompt")
                if at - 1 in (columns.prompt, *negatives, *columns.variables.values()):
                    self._spills.add(row)
                    name = record.names[at] if at < len(record.names) else ""
                    self._first_spill = self._first_spill or f"{quoted(cells[at], 40)} is read as {quoted(name, 30)}"
                    return

    def report(self, survey: Survey) -> None:
        """Adds notes. Raises where another column is likelier to be the prompt."""
        source = self._source
        mark = "comma" if self._separator == "," else "semicolon"
        if self._spills.count:
            source.note(
                f"a text seems to be cut at a {mark} in {counted(self._spills.count, 'row')} ({self._spills}): "
                f"{self._first_spill}. Put quotes around a cell that holds a {mark}."
            )
        elif self._has_long_rows and self._separator:
            source.note(f"some rows have a {mark} outside quotes. Those that were not skipped may be cut at one too.")
        if source.fixed is not None:
            return
        unused = [
            name
            for name in self._samples
            if name not in (survey.prompt_column, *survey.settings.values(), *source.options.variables)
            and self._ignored.isdisjoint((fold(name), fold(name.partition(".")[0])))
            and (name in survey.unused or "." in name)
        ]
        self._check_prompt_column(survey.prompt_column, unused)
        self._suggest_map(survey, unused)
        for setting in ("model", "size", "width", "height"):
            if setting in survey.settings and setting not in self._mapped:
                self._check_setting(setting, survey.settings[setting])
        self._check_seeds(survey.settings.get("seed", ""))
        self._check_prompts(self._samples.get(survey.prompt_column, []))

    def _check_prompt_column(self, chosen: str, unused: list[str]) -> None:
        rank = PROMPT_RANKS.get(fold(chosen), 0)
        if rank <= STRONG_RANK or self._source.options.column:
            return
        own = self._samples.get(chosen, [])
        for name in unused:
            words, texts = _words(name), self._samples[name]
            is_named = bool({"prompt", "prompts"} & words) and not words & _NOT_A_PROMPT
            if (is_named or (fold(chosen) == "description" and _is_fuller(texts, own))) and is_prose(texts):
                both = f"{quoted(chosen)} and {quoted(name)} could both be the prompt"
                if is_named and rank > PROMPT_RANKS["caption"] and not is_prose(own):
                    raise FlowqError(f"{self._source.name}: the columns {both}. Choose one with --column.")
                self._source.note(f"{both}. The first is used, and --column chooses the other.")
                return

    def _suggest_map(self, survey: Survey, unused: list[str]) -> None:
        given = {*survey.settings, *(("width", "height") if "size" in survey.settings else ())}
        found: dict[str, str] = {}
        for name in unused:
            if (setting := self._file_setting(name) or self._setting_like(name)) and setting not in given:
                found.setdefault(setting, name)
        if "image" not in {*found, *given}:
            found.pop("strength", None)
        if len(sides := found.keys() & {"width", "height"}) == 1 and not given & {"width", "height"}:
            del found[sides.pop()]
        if found:
            flags = " ".join(f"--map {shlex.quote(f'{setting}={name}')}" for setting, name in found.items())
            self._source.note(f"some columns that are not used look like settings. If they are, give {flags}")

    def _setting_like(self, name: str) -> str | None:
        last = name.rpartition(".")[2]
        settings = {_BY_WORD[word] for word in _words(last) if word in _BY_WORD}
        setting = settings.pop() if len(settings) == 1 else _BY_NAME.get(fold(last))
        texts = self._samples[name]
        if setting is None or not name.isprintable() or (setting == "count" and last != name):
            return None
        if setting in ("negative_prompt", "scheduler"):
            return setting if any(map(str.isalpha, texts[0])) else None
        try:
            values = [read_setting(setting, text)[setting] for text in texts if not is_per_row_seed(text)]
        except BadValue:
            return None
        return None if setting in ("width", "height") and min(values, default=0) < _SMALLEST_SIDE else setting

    def _file_setting(self, name: str) -> str | None:
        """A column of names such as "001.png" often says how to name the results, so the files have to exist."""
        first = self._samples[name][0]
        with suppress(OSError, ValueError):
            if self._folder and name.isprintable() and is_photo_name(first) and self._has(self._folder / first):
                words = _words(name)
                is_control = words & {"control", "conditioning", "pose", "depth", "canny"}
                return "mask" if "mask" in words else "control" if is_control else "image"
        return None

    def _has(self, path: Path) -> bool:
        """A server must not tell which files exist outside its roots."""
        return not leads_outside(path, self._source.locate) and path.exists()

    def _check_setting(self, setting: str, column: str) -> None:
        is_odd = self._is_odd_model if setting == "model" else _is_odd_side
        what = "the model to draw with" if setting == "model" else f"the image's {setting} in pixels"
        if text := next(filter(is_odd, dict.fromkeys(self._samples.get(column, ()))), None):
            self._source.note(
                f"{quoted(text)} in the column {quoted(column)} is taken for {what}. "
                f"If that column means something else, give --ignore-column {shlex.quote(column)}"
            )

    def _check_seeds(self, column: str) -> None:
        """A column `seeds` gives the seed, but the flag of that name is a number of images."""
        if fold(column) != "seeds" or not column.isprintable() or self._mapped.keys() & {"seed", "count"}:
            return
        if (texts := self._samples.get(column)) and all(text.isdecimal() and len(text) < 3 for text in texts):
            self._source.note(
                f"the column {quoted(column)} is taken for each row's seed. "
                f"If it is the row's number of images, give --map {shlex.quote(f'count={column}')}"
            )

    def _is_odd_model(self, text: str) -> bool:
        with suppress(OSError, ValueError):
            return not (_MODEL.fullmatch(text) or (self._folder and self._has(Path(text))))
        return True

    def _check_prompts(self, prompts: list[str]) -> None:
        source = self._source
        if source.options.format == "txt":
            return
        if len(marked := list(filter(_LIST_MARK.match, prompts))) > 1 and 3 * len(marked) >= len(prompts):
            source.note(
                f"its prompts have numbers or bullets, as in {quoted(marked[0], 40)}, and these stay in them. "
                "Remove them if they are not meant."
            )
        if flag := next(filter(None, map(_FLAG.search, prompts)), None):
            source.note(f"flags such as {flag[1]} stay in the prompts, and the model will read them as text.")
        if line := next((line for text in prompts for line in text.split("\n") if is_infotext_line(line)), None):
            source.note(f"{quoted(line, 40)} stays in its prompt. Settings need columns of their own here.")
        if data := next(filter(_JSON.match, prompts), None):
            source.note(f"{quoted(data, 40)} counts as a prompt. If the file is JSON, give --input-format json.")
        if comment := next((text for text in prompts if text.startswith("# ")), None):
            source.note(f"{quoted(comment, 40)} counts as a prompt: only a plain list has comments between its rows.")


def _flattened(record: TableRecord) -> Iterator[tuple[str, Any]]:
    """Its single values, with those of objects one level down under their paths."""
    for name, cell in zip(record.names, record.cells, strict=False):
        if isinstance(cell, dict):
            yield from ((f"{name}.{key}", each) for key, each in cell.items() if not isinstance(each, list | dict))
        elif not isinstance(cell, list):
            yield name, cell


def _is_fuller(texts: list[str], descriptions: list[str]) -> bool:
    """A short description beside a long string of phrases may be only its title."""
    has_phrases = sum(text.count(",") for text in texts) >= 4 * len(texts)
    return has_phrases and sum(map(len, texts)) > 2 * sum(map(len, descriptions))


def _shortened(text: str) -> str:
    return text if len(text) <= 2 * _SAMPLE_TEXT else f"{text[:_SAMPLE_TEXT]} {text[-_SAMPLE_TEXT:]}"


def _words(name: str) -> set[str]:
    return {word.lower() for word in _WORD.findall(name)}


def _is_odd_side(text: str) -> bool:
    """As that of a shoe, a shelf or a photo. Written as WxH, it is surely an image's."""
    with suppress(BadValue):
        side: int = read_setting("width", text)["width"]
        return side < _SMALLEST_SIDE or side % 8 != 0
    return False
