"""Lines that hold a prompt with its settings as flags.

```
--prompt "a snail" --negative_prompt "blurry" --steps 12     A1111's "Prompts from file or textbox"
a snail --n blurry --w 768 --h 512 --d 42 --l 6.5 --s 28     kohya's sample prompts
```
"""

import re
from collections.abc import Iterable
from contextlib import suppress

from flowq.tables.source import TableRecord, quoted

_A1111 = frozenset({
    "prompt", "negative_prompt", "styles", "seed", "subseed", "subseed_strength", "seed_resize_from_h",
    "seed_resize_from_w", "sampler_index", "sampler_name", "scheduler", "batch_size", "n_iter", "steps", "cfg_scale",
    "width", "height", "restore_faces", "tiling", "do_not_save_samples", "do_not_save_grid", "sd_model",
    "outpath_samples", "outpath_grids", "prompt_for_display",
})  # fmt: skip
_FIRST_FLAG = re.compile(r"--(\w+)[\s=]")
_WORD = re.compile(r""""(?:[^"\\]|\\.)*+"(?!\S)|'[^']*+'(?!\S)|\S+""")
_FLAG = re.compile(r"--([A-Za-z]\w*)(?:=|$)")
_IN_QUOTES = re.compile(r'"((?:[^"\\]|\\.)*+)"|\'([^\']*+)\'')
_ESCAPED = re.compile(r'\\(["\\])')
_QUOTE_AFTER_EQUALS = re.compile(r"""(?<!\S)(--\w+)=(?=["'])""")

_KOHYA = {
    "n": "negative_prompt",
    "w": "width",
    "h": "height",
    "d": "seed",
    "l": "cfg_scale",
    "g": "guidance_scale",
    "s": "steps",
    "ss": "sampler",
    "cn": "control",
    "i": "image",
}
_SHORT_FLAG = re.compile(r"\s--([A-Za-z]\w*)(?=\s|$)")
_KOHYA_SIGN = re.compile(r" --(?:n \S|ss \S|cn \S|[dlg] -?\d|w \d+ .*--h \d|h \d+ .*--w \d)", re.IGNORECASE)
_MIDJOURNEY_SIGN = re.compile(
    r" --(?:ar|aspect|v|version|niji|stylize|style|raw|chaos|weird|q|quality|no|[sco]ref|iw|tile|stop|repeat|sameseed"
    r"|hd|testp?|creative|beta|uplight|upbeta|video)(?: |$)"
)
_QUOTATION = re.compile(r'"[^"]*"|“[^“”]*”|`[^`]*`')


def is_a1111_line(line: str) -> bool:
    first = _FIRST_FLAG.match(line)
    return first is not None and first[1] in _A1111


def a1111_record(number: int, line: str) -> TableRecord:
    """A value runs to the next flag outside quotes, so an apostrophe in a bare prompt is only an apostrophe."""
    line = _QUOTE_AFTER_EQUALS.sub(r"\1 ", line)
    flags = [flag for word in _WORD.finditer(line) if (flag := _FLAG.match(line, word.start(), word.end()))]
    cells: dict[str, str] = {}
    for flag, end in zip(flags, [*(flag.start() for flag in flags[1:]), len(line)], strict=True):
        value = line[flag.end() : end].strip()
        if flag[1] in cells:
            return TableRecord(number, (), (), f"it has --{flag[1]} twice. Put each image on a line of its own.")
        if enclosed := _IN_QUOTES.fullmatch(value):
            value = enclosed[2] if enclosed[1] is None else _ESCAPED.sub(r"\1", enclosed[1])
        elif value.count('"') % 2 and value.startswith('"'):
            return TableRecord(number, (), (), f"the quote in {quoted(value)} is never closed.")
        cells[flag[1]] = value
    own = dict(cells)
    meanings = [("styles", "style")]
    if repeats := [name for name in ("n_iter", "batch_size") if name in cells]:
        with suppress(ValueError):
            cells[repeats[0]] = str(int(cells.get("n_iter", 1)) * int(cells.get("batch_size", 1)))
        meanings.append((repeats[0], "count"))
    return TableRecord(number, tuple(cells), list(cells.values()), "", own, tuple(meanings), given=tuple(repeats[1:]))


def are_kohya_lines(lines: Iterable[str]) -> bool:
    """Midjourney has --s, --w and --h too, with other meanings, so the whole file has to show which it is."""
    found = False
    for line in lines:
        if "--" in line:
            line = " ".join(_QUOTATION.sub("text", line).split())  # A flag in quotes is something to draw.
            if _KOHYA_SIGN.search(line[-2_000:]):
                found = True
            if _MIDJOURNEY_SIGN.search(line):
                return False
    return found


def kohya_record(number: int, line: str) -> TableRecord:
    prompt, *rest = _SHORT_FLAG.split(line)
    cells = {"prompt": prompt.strip()}
    for flag, value in zip(rest[::2], rest[1::2], strict=True):
        if (name := _KOHYA.get(flag.lower(), f"--{flag}")) in cells:
            return TableRecord(number, (), (), f"it has --{flag} twice. Put each image on a line of its own.")
        cells[name] = value.strip()
    # With both, --g is the guidance that Flux is given, and --l that of a second, negative pass.
    unused = [("cfg_scale", "")] if "guidance_scale" in cells else []
    return TableRecord(
        number, tuple(cells), list(cells.values()), meanings=(("control", "control"), ("image", "image"), *unused)
    )
