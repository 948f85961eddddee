"""Gives names to the values that the editor saves by position, by a node's description in /object_info."""

import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from flowq.nodes.generation.comfyui.needs import options_of

_TYPES: dict[str, tuple[type, ...]] = {
    "INT": (int, float),
    "FLOAT": (int, float),
    "BOOLEAN": (bool,),
    "STRING": (str,),
    "COLOR": (str,),
    "COMBO": (str, int, float),
    "COMFY_DYNAMICCOMBO_V3": (str,),
    "BOUNDING_BOX": (dict,),
}
_GROWS = "COMFY_AUTOGROW_V3"
_CONTROLS = ("fixed", "increment", "decrement", "randomize", "increment-wrap", "", None)
_UPLOADS = ("image_upload", "video_upload", "audio_upload", "file_upload")
_OWN_MODULES = ("nodes", "comfy_extras", "comfy_api_nodes")
_COMMENT = re.compile(r"/\*.*?\*/|//[^\n]*", re.S)
_BRACES = re.compile(r"\\.|[{}|]", re.S)


class Inexact(Exception):
    """Its message continues a sentence that names the node."""


class Input(NamedTuple):
    name: str
    type: str
    options: Mapping[str, Any]
    choices: list[Any]
    is_required: bool

    @property
    def is_widget(self) -> bool:
        is_wired = self.options.get("forceInput") or self.options.get("defaultInput")
        return (self.type in _TYPES or bool(self.options.get("socketless"))) and not is_wired

    @property
    def has_control(self) -> bool:
        """The editor saves after it what is to become of it after each run, such as "randomize"."""
        is_seed = self.type == "INT" and self.name in ("seed", "noise_seed")
        return bool(self.options.get("control_after_generate", is_seed))


def inputs_in(groups: Mapping[str, Any], order: Mapping[str, list[str]] | None = None, prefix: str = "") -> list[Input]:
    found = []
    for group in ("required", "optional"):
        specs = groups.get(group) or {}
        for name in (order or {}).get(group) or specs:
            kind, options = (*specs[name], {})[:2]
            kind = "COMBO" if isinstance(kind, list) else options.get("widgetType", kind)
            is_required = group == "required" and kind != _GROWS
            found.append(Input(prefix + name, kind, options, options_of(specs[name]) or [], is_required))
    return found


def described_inputs(description: Mapping[str, Any]) -> list[Input]:
    return inputs_in(description.get("input") or {}, description.get("input_order"))


class Widgets:
    """One node's values by name. Raises Inexact where they do not fit its description.

    The scripts of a custom node may add, hide or move values, so there every one must be accounted for. ComfyUI's
    own nodes only gain values at the end, for which an older file gets the defaults, as it does in the editor.
    """

    def __init__(self, description: Mapping[str, Any], saved: object, wired: set[str]) -> None:
        self.values: dict[str, Any] = {}
        self.inputs: list[Input] = []
        self._is_own = str(description.get("python_module", "")).partition(".")[0] in _OWN_MODULES
        self._by_name = saved if isinstance(saved, dict) else None
        self._rest = list(saved) if isinstance(saved, list) else []
        self._wired = wired
        self._take(described_inputs(description))
        if self._is_own and description.get("name") == "CustomCombo" and self._rest:  # The user writes its menu.
            self.values |= {f"option{at}" if at else "index": value for at, value in enumerate(self._rest)}
            self._rest = []
        has_button = any(each.options.get(name) for each in self.inputs for name in _UPLOADS)
        left = [value for value in self._rest[has_button:] if value not in (None, "")]
        may_show = self._is_own and (description.get("output_node") or not self.values)  # It saves what it showed.
        if left and not may_show:
            raise Inexact(f"has a value that the server does not know of ({left[0]!r:.40})")

    def _take(self, inputs: list[Input]) -> None:
        for each in inputs:
            self.inputs.append(each)
            if not each.is_widget:
                continue
            value = self._next(each)
            if each.name not in self._wired and each.type in _TYPES and not _fits(each, value):
                raise Inexact(f'has {value!r:.40} where the server expects its "{each.name}"')
            self.values[each.name] = {"__value__": value} if isinstance(value, list) else value
            if each.type == "COMFY_DYNAMICCOMBO_V3":  # Each of its choices brings inputs of its own.
                chosen = [option for option in each.options.get("options", ()) if option["key"] == value]
                if not chosen:
                    raise Inexact(f'has "{each.name}" at {value!r:.40}, which the server does not offer')
                self._take(inputs_in(chosen[0]["inputs"], prefix=f"{each.name}."))

    def _next(self, each: Input) -> Any:
        if self._by_name is not None and each.name in self._by_name:
            return self._by_name[each.name]
        if not self._rest:
            if not (self._is_own or each.name in self._wired or not each.is_required):
                raise Inexact(f'has no value for "{each.name}"')
            return _default(each)
        value = self._rest.pop(0)
        if each.has_control and self._rest:
            control = self._rest.pop(0)
            if not (control in _CONTROLS or isinstance(control, bool)):
                raise Inexact(f'has {control!r:.40} where the editor notes what becomes of "{each.name}"')
        return value


def _fits(each: Input, value: object) -> bool:
    if each.type == "COMBO" and each.options.get("multiselect"):
        return isinstance(value, list)
    return type(value) in _TYPES[each.type] or value in each.choices


def _default(each: Input) -> Any:
    if "default" in each.options:
        return each.options["default"]
    if each.type == "COMFY_DYNAMICCOMBO_V3":
        return each.options["options"][0]["key"]
    return each.choices[0] if each.choices else {"INT": 0, "FLOAT": 0, "BOOLEAN": False, "STRING": ""}.get(each.type)


def as_queued(text: str) -> str | None:
    """A prompt as the editor sends it: without comments and braces. None if it makes a random choice, `{a|b}`."""
    text = _COMMENT.sub("", text)
    parts = list(_without_braces(text))
    return None if None in parts else re.sub(r"\\([{}|])", r"\1", "".join(filter(None, parts)))


def _without_braces(text: str) -> Iterator[str | None]:
    depth = start = 0
    for mark in _BRACES.finditer(text):
        if mark[0] == "|" and depth:
            yield None
        elif mark[0] == "{" or (mark[0] == "}" and depth):
            depth += 1 if mark[0] == "{" else -1
            yield text[start : mark.start()]
            start = mark.end()
    yield text[start:]
