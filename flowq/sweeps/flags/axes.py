"""Reads `--sweep NAME=VALUES`: lists and ranges of a setting, or of a word in the template."""

import csv
import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from decimal import Decimal

from flowq.protocol.errors import FlowqError, suggestion
from flowq.protocol.values import Values
from flowq.tables.settings import NUMERIC, SETTINGS, STRENGTH_NAMES, BadValue, fold, is_engine_input, read_setting
from flowq.tables.source import quoted

MAX_VALUES = 100_000

_N = r"(?:\d{1,20}(?:\.\d{1,20})?|\.\d{1,20})"
_STEP = rf"(?::\s*({_N})|\(\s*[+-]?({_N})\s*\)|\[\s*(\d{{1,9}})\s*\])?"
# Ours is 10..50:10. A1111's are 10-50 (+10) and 10-50 [5].
_RANGE = re.compile(rf"({_N})\s*(?:\.\.|-|:)\s*({_N})\s*{_STEP}")
_SIGNED_RANGE = re.compile(rf"(-?{_N})\s*\.\.\s*(-?{_N})\s*{_STEP}")
_WEIGHTS = re.compile(rf"(.+?):\s*(-?{_N}\s*\.\..*)")
_SWEEPABLE = SETTINGS | STRENGTH_NAMES
_FRACTIONAL = ("guidance", "strength", "weight")


@dataclass(frozen=True, slots=True)
class Axis:
    """One `--sweep`: the values through which it steps."""

    name: str
    values: list[Values]
    """What each step sets: one setting, or a width and a height."""
    variable: bool = False
    """It fills the template instead."""

    @property
    def sets(self) -> set[str]:
        """The settings that it gives."""
        return set() if self.variable else set(self.values[0])


def read_axes(options: Sequence[str], variables: Collection[str]) -> list[Axis]:
    """`variables` are the names in the template, which a sweep fills in preference to a setting."""
    axes, problems = [], []
    for option in options:
        try:
            axes.append(_axis(option, variables))
        except BadValue as error:
            problems.append(f"--sweep {option:.60}: {error}")
    uses = Counter(name for axis in axes for name in axis.sets or [f"{{{axis.name}}}"])
    problems += [f"{name} is swept twice. Give all its values in one --sweep." for name, n in uses.items() if n > 1]
    if problems:
        raise FlowqError(*problems)
    return axes


def _axis(option: str, variables: Collection[str]) -> Axis:
    name, equals, listed = option.partition("=")
    if not equals or not listed.strip():
        raise BadValue("write a name and its values, as in steps=10,20,30 or guidance=3..9:1.5.")
    if fold(name) == "prompt":
        raise BadValue("prompts come from the table. To vary a part, use --template '{prompt}, {look}' and sweep look.")
    texts = _split(listed)
    if variable := next((known for known in variables if fold(known) == fold(name)), None):
        axis = Axis(variable, [{variable: text} for text in texts], variable=True)
    elif setting := _SWEEPABLE.get(fold(name)):
        if setting == "lora":
            texts = [lora for text in texts for lora in _at_each_weight(text)]
        if setting in NUMERIC:
            texts = [number for text in texts for number in _expanded(text, setting)]
        axis = Axis(setting, [read_setting(setting, text) for text in texts])
    elif is_engine_input(name := name.strip()):
        texts = [number for text in texts for number in (_expanded(text, name) if ".." in text else [text])]
        axis = Axis(name, [read_setting(name, text) for text in texts])
    else:
        known = [*dict.fromkeys(_SWEEPABLE.values())]
        hint = suggestion(name, [*known, *variables]) or f" The settings are: {', '.join(known)}."
        if fold(name) in ("loraweight", "lorastrength", "lorascale"):
            hint = " For a LoRA's weights, write them after its file: lora=ink.safetensors:0.2..1:0.2."
        raise BadValue(f"{quoted(name)} is not a setting, nor a name in --template.{hint}")
    values, count = Counter(tuple(map(str, value.values())) for value in axis.values).most_common(1)[0]
    if count > 1:
        raise BadValue(f"{quoted('x'.join(values))} comes {count} times. Give each value once.")
    return axis


def _split(listed: str) -> list[str]:
    try:
        return [text.strip() for text in next(csv.reader([listed], skipinitialspace=True, strict=True))]
    except csv.Error:
        raise BadValue('separate the values with commas, and put one that holds a comma in "quotes".') from None


def _at_each_weight(lora: str) -> list[str]:
    if not (found := _WEIGHTS.fullmatch(lora)):
        return [lora]
    if len(weights := _expanded(found[2], "weight", _SIGNED_RANGE)) == 1:
        raise BadValue(f"{quoted(found[2])} gives no range of weights. Write one with its step, as in 0.2..1:0.2.")
    return [f"{found[1]}:{float(weight):g}" for weight in weights]


def _expanded(text: str, setting: str, form: re.Pattern[str] = _RANGE) -> list[str]:
    """Both ends are included. Decimals, so that 0.1..0.3:0.1 ends on 0.3."""
    if not (found := form.fullmatch(text)):
        return [text]
    first, last = Decimal(found[1]), Decimal(found[2])
    if found[5]:
        count = int(found[5])
        step = abs(last - first) / max(count - 1, 1)
    else:
        step = Decimal(found[3] or found[4] or 1)
        count = int(abs(last - first) / step) + 1 if step else 0
    if not 1 <= count <= MAX_VALUES:
        raise BadValue(f"{quoted(text)} must give from 1 to {MAX_VALUES:,} values. Change its step.")
    if setting == "strength" and count == 1 and first != last:
        raise BadValue(f"{quoted(text)} needs a step, as in 0.2..0.8:0.2.")
    step = step.copy_sign(last - first)
    places = 4 if setting in _FRACTIONAL or (is_engine_input(setting) and (first % 1 or step % 1)) else 0
    return [f"{first + step * n:.{places}f}" if found[5] else f"{first + step * n:f}" for n in range(count)]
