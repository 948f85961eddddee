"""The settings that a column, a flag or a sweep can give: their names, and their values as people write them."""

import json
import re
import unicodedata
from collections.abc import Sequence
from decimal import Decimal

from flowq.protocol.job_defaults import MAX_SEED
from flowq.protocol.nesting import TOO_DEEP, is_too_deep
from flowq.protocol.prompts import SYNTAXES
from flowq.protocol.values import Values
from flowq.tables.source import quoted

MAX_SIDE = 8_192
MAX_STEPS = 1_000
MAX_GUIDANCE = 100
MAX_COUNT = 1_000_000
PER_ROW_SEED = -1
"""In a row's settings, this asks for a seed that is made from the row."""

_PROMPT_NAMES = (
    "prompt prompts",
    "positiveprompt positiveprompts positive prompttext textprompt imageprompt",
    "caption captions",
    "text",
    "description",
)
PROMPT_RANKS = {name: rank for rank, names in enumerate(_PROMPT_NAMES) for name in names.split()}
"""Where a table has several of these columns, the lowest rank is the prompt."""
STRONG_RANK = 1
"""Up to this rank, a name can mean nothing but the prompt."""

_SETTING_NAMES = {
    "negative_prompt": "negativeprompt negativeprompts negative negatives neg negprompt negativetext",
    "seed": "seed seeds noiseseed randomseed",
    "steps": "steps numinferencesteps inferencesteps samplingsteps numsteps",
    "guidance": "guidance guidancescale cfg cfgscale",
    "width": "width imagewidth widthpx",
    "height": "height imageheight heightpx",
    "size": "size imagesize resolution",
    "style": "style",
    "model": "model checkpoint",
    "scheduler": "scheduler sampler samplername",
    "lora": "lora",
}
SETTINGS = {name: setting for setting, names in _SETTING_NAMES.items() for name in names.split()}
"""From a folded name to the setting that it means."""

FILES = ("image", "mask", "control")
MAPPED_ONLY = (*FILES, "strength", "count")
"""Tables have columns of these names for other purposes, so a column gives one only when --map says so."""
STRENGTH_NAMES = dict.fromkeys(("strength", "denoise", "denoisingstrength"), "strength")
"""For --map and --sweep."""

_LIMITS = {
    "seed": (0, MAX_SEED),
    "steps": (1, MAX_STEPS),
    "width": (1, MAX_SIDE),
    "height": (1, MAX_SIDE),
    "count": (0, MAX_COUNT),
}
_FRACTIONAL = {"guidance": MAX_GUIDANCE, "strength": 1}
NUMERIC = frozenset({*_LIMITS, *_FRACTIONAL})

_NUMBER = re.compile(r"[+-]?([0-9]+(?:\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]{1,3})?")
_PIPELINE_INPUT = re.compile(r"pipeline\.\w+")
_MINUS_ONE = re.compile(r"'?[-−]1([.,]0+)?")
_PROSE = re.compile(r"\S\s+\S+\s+\S|[\u3040-\u9fff]{5}")
_LIST = re.compile(r"\[.*\]", re.DOTALL)
_WORDS = {"true": True, "false": False, "null": None, "none": None}
_GROUPED = re.compile(r"[1-9][0-9]{0,2}([,.' ])[0-9]{3}(\1[0-9]{3})*")
# From here on, a spreadsheet shows and saves a number as 1.23457E+11.
_ROUNDED_FROM = 10**11


class BadValue(ValueError):
    """Its message continues a sentence that names the cell or the flag."""


def fold(name: str) -> str:
    """A name without its case, spaces and punctuation."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", name).casefold())) or name.strip()


def is_prose(texts: Sequence[str]) -> bool:
    """Whether at least half of them have several words, as prompts have and tags, ids and labels have not."""
    return 2 * sum(bool(_PROSE.search(text[:500])) for text in texts) >= len(texts) > 0


def is_engine_input(name: str) -> bool:
    """Such as `pipeline.eta`. No setting has a point in its name."""
    return "." in name.strip(".")


def setting_of_column(name: str) -> str | None:
    """Of the engine inputs, only a pipeline's: any nested field of a JSON table has a point in its name."""
    if name == "syntax":  # As a manifest has it.
        return name
    return name.strip() if _PIPELINE_INPUT.fullmatch(name.strip()) else SETTINGS.get(fold(name))


def with_schedule(sampler: str, schedule: str) -> str:
    """One name for what A1111 and ComfyUI keep apart: "DPM++ 2M" and "Karras"."""
    sampler, schedule = sampler.strip(), schedule.strip()
    is_implied = schedule.lower() == "automatic" or fold(sampler).endswith(fold(schedule))
    return sampler if is_implied else f"{sampler} {schedule}".strip()


def read_setting(setting: str, text: str, separator: str = "") -> Values:
    """The values that this text gives: two for a size. `separator` is the table's, which hints at its locale."""
    if setting in _LIMITS:
        return {setting: _whole(setting, text, separator)}
    if setting in _FRACTIONAL:
        return {setting: _fractional(setting, text)}
    if setting == "image":
        return {setting: _paths(text.strip())}
    if is_engine_input(setting):
        return {setting: _engine_value(text) if setting.startswith("pipeline.") else _without_loss(text)}
    if setting == "size":
        return _size(text)
    if setting == "syntax":  # A column of that name with other values means something else.
        return {setting: word} if (word := text.strip().lower()) in SYNTAXES else {}
    if setting == "lora" and text.strip().lower() == "none":
        return {setting: ""}
    return {setting: text if setting == "negative_prompt" else text.strip()}


def is_per_row_seed(text: str) -> bool:
    """A1111 writes -1 for a seed that it is to choose."""
    return _MINUS_ONE.fullmatch(text.strip()) is not None


def read_recorded_setting(setting: str, text: str) -> Values:
    """As `read_setting`, for another tool's record, in which a seed may be -1."""
    return {setting: PER_ROW_SEED} if setting == "seed" and is_per_row_seed(text) else read_setting(setting, text)


def exact_value(text: str) -> object:
    """The number, boolean, list or object that is written just so in JSON, or else the text: nothing of it is lost."""
    try:
        value = json.loads(text)
        is_exact = json.dumps(value, allow_nan=False, ensure_ascii=False) == text
    except (ValueError, RecursionError):
        return text
    return value if is_exact and not isinstance(value, str | None) and not is_too_deep(value) else text


def _paths(text: str) -> list[str]:
    """Several come as the JSON text of a list."""
    if not _LIST.fullmatch(text):
        return [text]
    try:
        paths = json.loads(text)
    except (ValueError, RecursionError):
        paths = None
    if not isinstance(paths, list) or not all(isinstance(path, str) and path.strip() for path in paths):
        raise BadValue(f'{quoted(text)} is not a list of files. Write one as ["a.png", "b.png"].')
    return [path.strip() for path in paths]


def _without_loss(text: str) -> object:
    """Only its engine knows such an input's type, so "1.50" and "007" must reach it as they are."""
    is_plain = text in ("true", "false") or (len(text) < 30 and _NUMBER.fullmatch(text))
    return value if is_plain and json.dumps(value := _engine_value(text)) == text else text


def _engine_value(text: str) -> object:
    """JSON, with Python's and a spreadsheet's spellings of its words. Anything else is text."""
    if (word := text.strip().lower()) in _WORDS:
        return _WORDS[word]
    if _NUMBER.fullmatch(word):
        text = word.removeprefix("+") if word.lstrip("+-").isdecimal() else repr(float(word))
    try:
        value = json.loads(text)
        json.dumps(value, allow_nan=False)
    except RecursionError:
        raise BadValue(f"{quoted(text)} {TOO_DEEP}") from None
    except ValueError:
        if text.lstrip().startswith(("[", "{")):
            raise BadValue(f'{quoted(text)} is not JSON. Correct it, or put it in "quotes" if it is text.') from None
        return text
    if is_too_deep(value):
        raise BadValue(f"{quoted(text)} {TOO_DEEP}")
    return value


def _size(text: str) -> Values:
    sides = re.split(r"[x×*]", text.lower().strip().removesuffix("px"))
    if len(sides) > 2 or not all(side.strip().isdecimal() for side in sides):
        raise BadValue(f"{quoted(text)} is not a size. Write the width and height in pixels, as in 768x512.")
    return {"width": _whole("width", sides[0], ""), "height": _whole("height", sides[-1], "")}


def _plain(text: str) -> str:
    return unicodedata.normalize("NFKC", text).strip().replace("−", "-").replace("’", "'")


def _decimal(plain: str, text: str) -> Decimal:
    plain = plain.replace(",", ".")
    if not _NUMBER.fullmatch(plain):
        raise BadValue(f"{quoted(text)} is not a number.")
    return Decimal(plain)


def _fractional(setting: str, text: str) -> float:
    plain = _plain(text)
    is_percent = setting == "strength" and plain.endswith("%")
    value = float(_decimal(plain[:-1].rstrip(), text) / 100 if is_percent else _decimal(plain, text))
    if not 0 <= value <= _FRACTIONAL[setting]:
        raise BadValue(f"{quoted(text)} is out of range: {setting} goes from 0 to {_FRACTIONAL[setting]}.")
    return value


def _whole(setting: str, text: str, separator: str) -> int:
    number = int(text) if len(text) < 30 and text.isdecimal() else _written_whole(setting, text, separator)
    low, high = _LIMITS[setting]
    if setting == "seed" and number == -1:
        raise BadValue("-1 is not a seed. For random images leave it out and give --seed random.")
    if not low <= number <= high:
        raise BadValue(f"{quoted(text)} is out of range: {setting} goes from {low} to {high}.")
    return int(number)


def _written_whole(setting: str, text: str, separator: str) -> int | Decimal:
    plain = _plain(text).removeprefix("'")
    if setting in ("width", "height"):
        plain = plain.removesuffix("px").rstrip()
    if grouped := _GROUPED.fullmatch(plain):
        mark, digits = grouped[1], plain.replace(grouped[1], "")
        # One mark may as well be the decimal one. That is a point in a file that commas separate.
        if grouped[2] or mark in "' " or (mark, separator) == (",", ","):
            return Decimal(digits)
        if plain.endswith("000") and (mark, separator) != (".", ","):
            raise BadValue(f"{quoted(text)} could be {plain[:-4]} or {digits}. Write it without the mark.")
        if not plain.endswith("000"):
            return Decimal(digits)
    number = _decimal(plain, text)
    if number != number.to_integral_value():
        raise BadValue(f"{quoted(text)} is not a whole number.")
    if setting == "seed" and number >= _ROUNDED_FROM and "e" in plain.lower() and _lost_digits(number):
        raise BadValue(
            f"{quoted(text)} has lost digits, as long numbers do in a spreadsheet. "
            "Format the column as text, and enter the seed again."
        )
    return number


def _lost_digits(number: Decimal) -> bool:
    return int(number.as_tuple().exponent) > 0
