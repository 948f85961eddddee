"""A1111's "infotext": a prompt, a negative prompt and a line of settings, as in its images and on Civitai.

```
a heron in reeds
Negative prompt: blurry
Steps: 12, Sampler: Euler a, CFG scale: 5, Seed: 9, Size: 768x512
```
"""

import json
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

from flowq.protocol.values import Values
from flowq.tables.columns import needs_prompt
from flowq.tables.settings import BadValue, fold, read_recorded_setting, setting_of_column, with_schedule
from flowq.tables.source import TableRecord, TableSource

_NEGATIVE = re.compile(r"negative([\s_]prompt)?: ?", re.IGNORECASE)
_LABEL = re.compile(r"(positive|(positive[\s_])?prompt) ?\d*: *", re.IGNORECASE)
_HEADING = re.compile(r"(parameters|settings|generation data):", re.IGNORECASE)
_TEMPLATE = re.compile(r"(Negative )?Template: ")
_PAIR = re.compile(
    r' *+(\w[\w ()/+.-]{0,60}+): *+("(?:\\.|[^\\"])*+"|\{.*?\}+(?=,\s|$)|\[.*?\](?=,\s|$)|[^,]*+) *(,|$)'
)
_NUMBERED = re.compile(r"(?:^|, *)(Steps|Seed|CFG scale|Size): *-?\d", re.IGNORECASE)
_SIGN = re.compile(
    r"negative([\s_]prompt)?:|Steps:\s\d+,.*\b(Sampler|Seed|CFG|Guidance|Size|Model|Width)\b[\w ]{0,20}:", re.IGNORECASE
)
_BARE_NEGATIVE = re.compile(r"negative:", re.IGNORECASE)
_USED = ("negative_prompt", "steps", "guidance", "seed", "size", "width", "height", "scheduler")
"""`Model` is the name of a file on someone else's machine, and `Denoising strength` may be that of a second pass."""
_MAX_LINES = 200


class Infotext(NamedTuple):
    """What the infotext of one image says."""

    prompt: str
    settings: Values
    """Under the names that a row has."""
    ignored: dict[str, str]
    """The other entries of the line of settings, as they are written."""


def read_infotext(text: str) -> Infotext:
    """Of one image. Raises BadValue for a setting that cannot be read."""
    ignored = infotext_cells(text)
    prompt = ignored.pop("prompt")
    settings: Values = {}
    for name in list(ignored):
        if (setting := setting_of_column(name)) not in _USED or not ignored[name]:
            continue
        value = ignored.pop(name)
        if setting == "scheduler":
            value = with_schedule(settings.get(setting, ""), value) if setting in settings else value
            value = with_schedule(value, ignored.pop("Schedule type", ""))
        try:
            settings |= read_recorded_setting(setting, value)
        except BadValue as error:
            raise BadValue(f"{name}: {error}") from None
    return Infotext(prompt, settings, ignored)


def is_infotext_line(line: str) -> bool:
    """Whether it could hardly be a prompt, or anything else."""
    return _SIGN.match(line.lstrip()) is not None


def is_infotext(lines: Iterable[str]) -> bool:
    """Of a whole file. Among plain prompts, one that starts with "Negative:" may be about a strip of film."""
    has_bare, others = False, 0
    for line in filter(None, map(str.strip, lines)):
        if _BARE_NEGATIVE.match(line) and not has_bare:
            has_bare = True
        elif is_infotext_line(line):
            return True
        elif not (_LABEL.match(line) or line.startswith("#") or _settings_in(line)):
            others += 1
    return has_bare and others <= 1


def infotext_cells(text: str) -> dict[str, str]:
    return _cells(re.split(r"\r\n|\r|\n", text.strip()))


def _cells(lines: Sequence[str]) -> dict[str, str]:
    parts: dict[str, list[str]] = {"prompt": []}
    pairs: dict[str, str] = {}
    part = "prompt"
    for line in map(str.strip, lines):
        if found := _settings_in(line):
            pairs |= found
        elif _HEADING.fullmatch(line):
            continue
        elif label := _NEGATIVE.match(line) or (_TEMPLATE.match(line) if pairs else None):
            part = "negative_prompt" if label.re is _NEGATIVE else label[0].rstrip(": ")
            parts.setdefault(part, []).append(line[label.end() :])
        else:
            label = None if any(parts[part]) else _LABEL.match(line)
            parts[part].append(line[label.end() :] if label else line)
    texts = {name: "\n".join(held).strip() for name, held in parts.items()}
    return texts | {name: value for name, value in pairs.items() if name not in texts}


def _settings_in(line: str) -> dict[str, str]:
    """Nothing, unless it is a line of settings. Some sites give each its own line."""
    line = line.replace("\xa0", " ")
    if not (first := _PAIR.match(line)) or _NEGATIVE.match(line) or _LABEL.match(line) or _TEMPLATE.match(line):
        return {}
    is_single = first.end() == len(line) and fold(first[1]) in ("sampler", "scheduletype", "model", "clipskip")
    # "poster: a shoe, size: 42" is a prompt.
    enough = 1 if setting_of_column(first[1]) in (*_USED, "model") else 2
    if not (is_single or len(_NUMBERED.findall(line)) >= enough):
        return {}
    pairs: dict[str, str] = {}
    at, line = 0, line.removesuffix(".")
    while at < len(line):
        if not (pair := _PAIR.match(line, at)):
            at = line.find(",", at) + 1 or len(line)
            continue
        value, at = pair[2].strip(), pair.end()
        if value.startswith('"'):
            with suppress(ValueError):
                value = json.loads(value)
        pairs.setdefault(pair[1].strip(), value)
    return pairs


def infotext_record(line: int, cells: dict[str, str]) -> TableRecord:
    unused = tuple((name, "") for name in cells if setting_of_column(name) not in (None, *_USED))
    return TableRecord(line, tuple(cells), list(cells.values()), meanings=unused)


def infotext_records(lines: Iterable[tuple[int, str]], source: TableSource) -> Iterator[TableRecord]:
    """Of a file that holds those of several images, one after another."""
    has_noted, has_noted_negative, loose = False, False, 0
    for number, block in _blocks(lines):
        cells = _cells(block)
        if len(block) > _MAX_LINES:
            fault = f"over {_MAX_LINES} lines come before its settings. If each is a prompt, give --input-format txt."
            yield TableRecord(number, (), (), fault)
        elif len(cells) == 1:  # Nothing follows these lines that could make one prompt of them.
            if not loose:
                loose = number + next(at for at, line in enumerate(block) if line)
                source.note(f"from line {loose} on no settings follow, so each line is a prompt of its own.")
            prompts = ((at, line.strip()) for at, line in enumerate(block, number))
            yield from (TableRecord(at, ("prompt",), (prompt,)) for at, prompt in prompts if prompt)
        elif not cells["prompt"] and needs_prompt(source.options) and not source.options.prompts:
            fault = (
                "no prompt comes before these settings. If they are for all, give them as flags, such as --negative."
            )
            yield TableRecord(number, (), (), fault)
        else:
            if len(cells) == 2 and "\n" in cells.get("negative_prompt", "") and not has_noted_negative:
                has_noted_negative, first = True, next(at for at, line in enumerate(block) if _NEGATIVE.match(line))
                source.note(
                    f"lines {number + first}-{number + len(block) - 1} are one negative prompt. "
                    "If only the first is, put a blank line after it."
                )
            if "\n" in cells["prompt"] and not has_noted:
                has_noted, last = True, number + cells["prompt"].count("\n")
                source.note(
                    f"lines {number}-{last} are one prompt, since no settings come between them. "
                    "If each is a prompt, delete the settings and give them as flags, such as --negative."
                )
            yield infotext_record(number, cells)


def _blocks(lines: Iterable[tuple[int, str]]) -> Iterator[tuple[int, list[str]]]:
    """One image's lines end with its settings, or where it has none, with its negative prompt."""
    first, negative, has_settings = 0, -1, False
    block: list[str] = []
    names: set[str] = set()
    for number, line in lines:
        line = line.strip()
        pairs, is_negative = _settings_in(line), bool(_NEGATIVE.match(line))
        goes_on = (pairs and names.isdisjoint(pairs)) or _TEMPLATE.match(line) or (is_negative and negative < 0)
        cut = None
        if (has_settings and not goes_on) or (negative >= 0 and _LABEL.match(line)):
            cut = len(block)
        elif is_negative and negative >= 0:
            # What came since the last negative prompt is the next prompt: all of it, or what follows a blank line.
            cut = next((at for at in range(negative, len(block) - 1) if not block[at]), negative + 1)
        if cut is not None:
            yield first, block[:cut]
            block, negative, has_settings, names = block[cut:], -1, False, set()
            while block and not block[0]:
                del block[0]
            first = number - len(block)
        if not block:
            first = number
        if (block or line) and len(block) <= _MAX_LINES:
            negative = len(block) if is_negative else negative
            block.append(line)
        has_settings, names = has_settings or bool(pairs), names | pairs.keys()
    if negative >= 0 and not has_settings and "" in block[negative:]:
        cut = block.index("", negative)
        yield first, block[:cut]
        first, block = first + cut, block[cut:]
    if any(block):
        yield first, block
