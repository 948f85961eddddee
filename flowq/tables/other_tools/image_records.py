"""What other tools record in their images, as a row's prompt and settings, with all that flowq cannot honour.

A1111 and Forge write an infotext. SwarmUI, Fooocus, InvokeAI and NovelAI write JSON, each with names of its own.
"""

import json
import re
import shlex
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from flowq.protocol.errors import FlowqError
from flowq.protocol.nesting import is_too_deep
from flowq.protocol.values import Values
from flowq.tables.other_tools.image_texts import COMMENT, texts_in
from flowq.tables.other_tools.infotext import read_infotext
from flowq.tables.settings import BadValue, read_recorded_setting, with_schedule
from flowq.tables.source import quoted

_BOOKKEEPING = re.compile(
    r"(.*[ _])?(hash(es)?|version)|(negative )?template|user|created.by|metadata.?scheme|date|\w*_time|images"
    r"|batch.?size|batch pos|n_samples|aspectratio|sidelength|automaticvae|civitai.*|raw .*prompt|stream",
    re.IGNORECASE,
)
"""Entries that have no bearing on the picture."""
_NEUTRAL = {"clip skip": 1, "clip_skip": 0, "clipstopatlayer": -1, "uncond_scale": 1, "vae": "Default (model)"}
"""Beside nothing and zero, the values at which an entry changes nothing."""
_SAME_NAMES = {name: name for name in ("seed", "steps", "width", "height")}
_COMFYUI = "ComfyUI workflow"
_MOST_SHOWN = 12

_INVOKEAI_SAMPLERS = {"lcm": "LCM", "unipc": "UniPC", "dpmpp_sde": "DPM++ SDE", "kdpm_2": "DPM2", "kdpm_2_a": "DPM2 a"}
_INVOKEAI_WEIGHTS = re.compile(r"\)(\d|[+-])|\w(\+\+?|--)(?![\w+])|\w\+(?=[ ,]|$)")
_NOVELAI_FEATURES = (
    "sm", "sm_dyn", "cfg_rescale", "dynamic_thresholding", "skip_cfg_above_sigma", "uncond_scale", "strength", "noise",
    "controlnet_model", "reference_strength", "reference_strength_multiple", "director_reference_strengths",
)  # fmt: skip
"""Its record also lists dozens of switches of its server, which no user sets."""


class ImageRecord(NamedTuple):
    """What another tool recorded in one image."""

    tool: str
    prompt: str
    settings: Values
    """Under the names that a row has."""
    model: str
    """As that tool calls it, which is no path here. It may be empty."""
    ignored: dict[str, str]
    """What shaped the picture and is not among the settings, under the tool's own names."""

    def note(self, name: str) -> str | None:
        if not self.ignored:
            return None
        listed = _some([f"{quoted(key)[1:-1]} {quoted(value, 40)}" for key, value in self.ignored.items()])
        advice = f" To run that workflow, give {_as_model(name)}" if _COMFYUI in self.ignored else ""
        return (
            f"{name}: flowq cannot honour these of {self.tool}'s settings, so the image will differ: {listed}.{advice}"
        )


def _as_model(name: str) -> str:
    return f"--model {shlex.quote(f'comfyui:{name}')}"


def ignored_note(records: Iterable[tuple[str, ImageRecord]]) -> str | None:
    """One sentence for any number of files, each with its name."""
    counts: Counter[str] = Counter()
    files, first = 0, None
    for name, record in records:
        counts.update(record.ignored.keys())
        files += bool(record.ignored)
        first = first or record.note(name)
    if files < 2:
        return first
    entries = [f"{quoted(key)[1:-1]} ({count:,})" for key, count in counts.most_common()]
    return f"{files:,} images have settings that flowq cannot honour, so they will differ: {_some(entries)}."


def _some(entries: list[str]) -> str:
    rest = len(entries) - _MOST_SHOWN
    return ", ".join(entries[:_MOST_SHOWN]) + (f" and {rest:,} more" if rest > 0 else "")


def read_image_record(data: bytes, name: str = "FILE.png") -> ImageRecord | None:
    """None if the file has no record. Raises FlowqError, with a sentence about "it". `name` is the file's path."""
    texts = texts_in(data)
    is_comfyui = any(texts.get(chunk, "").lstrip().startswith("{") for chunk in ("prompt", "workflow"))
    try:
        record = _record(texts)
    except BadValue as error:
        raise FlowqError(f"Its record cannot be read: {error}") from None
    if record and is_comfyui:  # Some of ComfyUI's save nodes add an infotext, which tells only a part.
        return record._replace(ignored={_COMFYUI: "embedded", **record.ignored})
    if is_comfyui:
        raise FlowqError(f"It holds a ComfyUI workflow. In place of --from, give {_as_model(name)}")
    return record


def _record(texts: Mapping[str, str]) -> ImageRecord | None:
    if "invokeai_metadata" in texts:
        return _invokeai(_object(texts["invokeai_metadata"]))
    if "Comment" in texts and "NovelAI" in texts.get("Software", "") + texts.get("Source", ""):
        return _novelai(_object(texts["Comment"]), texts)
    if not (text := texts.get("parameters", texts.get(COMMENT, "")).lstrip("\ufeff").strip()):
        return None
    if not re.match(r'\{\s*"', text):  # A prompt may start with a choice, as in {a|b}.
        if (record := _infotext(text)).settings:
            return record
        if "parameters" in texts:
            raise BadValue(f"{quoted(text)} has no line of settings. If it is a prompt, give it with --prompt.")
        return None  # Cameras and editors also write comments.
    entries = _object(text)
    if isinstance(parameters := entries.get("sui_image_params"), dict):
        return _swarmui(parameters)
    if "base_model" in entries and "prompt" in entries:
        return _fooocus(entries)
    if isinstance(comment := entries.get("Comment"), str):  # NovelAI's WebP has its PNG's chunks here.
        return _novelai(_object(comment), entries)
    raise BadValue("it is JSON of a tool that flowq does not know. Give its prompt and settings in a table.")


def _object(text: str) -> Values:
    try:
        entries = json.loads(text)
    except (ValueError, RecursionError):
        entries = None
    if not isinstance(entries, dict) or is_too_deep(entries):
        raise BadValue("it is damaged or cut short. Give the file as its tool saved it.")
    return entries


def _text(value: object) -> str:
    """Half a character, which JSON can spell, could be neither printed nor stored."""
    text = "" if value is None else value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
    return re.sub("[\0\ud800-\udfff]", "\ufffd", text)


def _image_record(tool: str, prompt: object, given: Values, model: object, rest: Values) -> ImageRecord:
    """`given` has the settings as the tool wrote them, and `rest` its other entries."""
    settings: Values = {}
    for setting, value in given.items():
        if text := _text(value):
            try:
                settings |= read_recorded_setting(setting, text)
            except BadValue as error:
                raise BadValue(f"{setting}: {error}") from None
    ignored = {
        _text(key): _text(value)
        for key, value in rest.items()
        if value and value not in ("None", "[]", "0", "False") and not _BOOKKEEPING.fullmatch(key)
        if _text(value) != _text(_NEUTRAL.get(key.lower())) and value != _NEUTRAL.get(key.lower())
    }
    return ImageRecord(tool, _text(prompt), settings, _text(model), ignored)


def _take(entries: Values, **names: str) -> Values:
    """Removes the entries of these names, and gives each under its setting."""
    return {setting: entries.pop(name, None) for setting, name in names.items()}


def _infotext(text: str) -> ImageRecord:
    prompt, settings, rest = read_infotext(text)
    # Forge's name for what is a Flux model's guidance to flowq.
    distilled = rest.pop("Distilled CFG Scale", None) if settings.get("guidance", 1) == 1 else None
    version = rest.get("Version", "")
    tool = "Fooocus" if version.startswith("Fooocus") else "Forge" if re.match(r"f\d", version) else "A1111"
    record = _image_record(tool, prompt, {"guidance": distilled}, rest.pop("Model", ""), rest)
    return record._replace(settings=settings | record.settings)


def _swarmui(entries: Values) -> ImageRecord:
    given = _take(entries, negative_prompt="negativeprompt", guidance="cfgscale", **_SAME_NAMES)
    if "fluxguidancescale" in entries and _text(given["guidance"]) in ("1", "1.0"):
        given["guidance"] = entries.pop("fluxguidancescale")
    if "sampler" in entries:
        given["scheduler"] = with_schedule(_text(entries.pop("sampler")), _text(entries.pop("scheduler", "")))
    prompt = entries.pop("prompt", "")
    if tags := re.findall(r"<(?:segment|region|object|embed|clear|extend)\b[^<>]*>", _text(prompt)):
        entries["tags in the prompt"] = " ".join(tags)
    return _image_record("SwarmUI", prompt, given, entries.pop("model", ""), entries)


def _fooocus(entries: Values) -> ImageRecord:
    given = _take(entries, negative_prompt="negative_prompt", seed="seed", steps="steps", guidance="guidance_scale")
    given["size"] = _text(entries.pop("resolution", "")).strip("()[]").replace(",", "x")
    given["scheduler"] = with_schedule(_text(entries.pop("sampler", "")), _text(entries.pop("scheduler", "")))
    prompt = entries.pop("prompt")
    if isinstance(full := entries.pop("full_prompt", None), list):  # With its styles applied, as its infotext has it.
        prompt = ", ".join(map(_text, full))
        entries.pop("styles", None)
        entries.pop("prompt_expansion", None)
    if isinstance(full := entries.pop("full_negative_prompt", None), list):
        given["negative_prompt"] = ", ".join(filter(None, map(_text, full)))
    has_refiner = entries.get("refiner_model") not in (None, "", "None")
    said_twice = re.compile(r"performance|lora_combined_\d+" + ("" if has_refiner else "|refiner_switch"))
    rest = {key: value for key, value in entries.items() if not said_twice.fullmatch(key)}
    return _image_record("Fooocus", prompt, given, rest.pop("base_model"), rest)


def _invokeai(entries: Values) -> ImageRecord:
    given = _take(entries, negative_prompt="negative_prompt", **_SAME_NAMES)
    given["guidance"] = entries.pop("guidance" if "guidance" in entries else "cfg_scale", None)
    sampler = (scheduler := _text(entries.pop("scheduler", ""))).removesuffix("_k")
    given["scheduler"] = with_schedule(_INVOKEAI_SAMPLERS.get(sampler, sampler), "Karras" * (sampler != scheduler))
    prompt, model = entries.pop("positive_prompt", ""), entries.pop("model", "")
    # SDXL's second prompt is by default the first, and flowq's noise is made on the CPU too.
    usual = {"positive_style_prompt": prompt, "negative_style_prompt": given["negative_prompt"], "rand_device": "cpu"}
    rest = {key: value for key, value in entries.items() if key not in usual or usual[key] != value}
    if _text(rest.get("generation_mode")).endswith("txt2img"):
        rest = {key: value for key, value in rest.items() if key not in ("generation_mode", "canvas_v2_metadata")}
    if weights := _INVOKEAI_WEIGHTS.search(_text(prompt)):
        rest["weights in the prompt"] = weights[0]
    name = model.get("name", model.get("model_name")) if isinstance(model, dict) else model
    return _image_record("InvokeAI", prompt, given, name, rest)


def _novelai(entries: Values, texts: Mapping[str, object]) -> ImageRecord:
    given = _take(entries, negative_prompt="uc", guidance="scale", **_SAME_NAMES)
    sampler, schedule = _text(entries.get("sampler")).removeprefix("k_"), _text(entries.get("noise_schedule"))
    given["scheduler"] = with_schedule(sampler, "" if schedule == "native" else schedule)
    prompt = entries.get("prompt", texts.get("Description"))
    rest = {name: entries.get(name) for name in _NOVELAI_FEATURES}
    if entries.get("request_type") == "PromptGenerateRequest":
        del rest["strength"], rest["noise"]
    caption = layout.get("caption") if isinstance(layout := entries.get("v4_prompt"), dict) else None
    rest["character prompts"] = caption.get("char_captions") if isinstance(caption, dict) else None
    if weights := re.search(r"[{\[]+[^{}\[\]]{0,30}[}\]]*|\d::", _text(prompt)):
        rest["weights in the prompt"] = weights[0]
    return _image_record("NovelAI", prompt, given, texts.get("Source"), rest)
