"""The form of a described surface, in memory and as a recorded file."""

import enum
import json

STEP = " > "
LOWER_BOUNDS = ("minimum", "exclusiveMinimum", "minLength", "minItems")
UPPER_BOUNDS = ("maximum", "exclusiveMaximum", "maxLength", "maxItems")


def true_traits(**traits):
    """Those that hold."""
    return {name: value for name, value in traits.items() if value is not None and value is not False and value != []}


def plain(value):
    def convert(other):
        return other.value if isinstance(other, enum.Enum) else str(other)

    return json.loads(json.dumps(value, default=convert))


def need(required, default):
    return {"required": True} if required else {"default": plain(default)}


def to_text(facts):
    """A line for each fact: its path, a tab, and its traits as JSON."""
    paths = sorted(facts, key=lambda path: path.split(STEP))
    return "".join(f"{path}\t{json.dumps(facts[path], separators=(',', ':'), sort_keys=True)}\n" for path in paths)


def from_text(text):
    return {path: json.loads(traits) for path, traits in (line.split("\t") for line in text.splitlines())}
