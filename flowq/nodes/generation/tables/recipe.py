"""How the flags of `flowq generate` and one row of its table become the inputs of one image."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

from flowq.nodes.generation.choices.grammar import has_choices, without_escapes
from flowq.nodes.generation.choices.trees import Chance, Tree, count, text_of
from flowq.nodes.generation.metadata import WRITTEN
from flowq.nodes.generation.models import read_loras
from flowq.nodes.generation.prompts import with_tags
from flowq.nodes.generation.tables.equal_rows import first_seed, key_of_choices
from flowq.nodes.generation.tables.files import as_written, is_path, stem_of, whole_path
from flowq.nodes.generation.tables.sheet_cells import cell_of, tick_of
from flowq.nodes.text.placeholders import fill
from flowq.output.patterns import OUTPUT_NAME, read_pattern
from flowq.protocol.errors import PermanentError
from flowq.protocol.job_defaults import MAX_SEED
from flowq.protocol.models import COMFYUI
from flowq.protocol.values import Frame, Values
from flowq.tables.settings import PER_ROW_SEED

if TYPE_CHECKING:
    from flowq.nodes.generation.choices.resolving import Resolver

LITERAL_BRACE = "\\{"

_NOTHING: Values = {}
_WORKFLOW = f"{COMFYUI}:"
_NAMED = ("prompt", "negative_prompt", "seed", "width", "height", "steps", "guidance", "scheduler", "strength", "row")


class Draft(NamedTuple):
    """A row with one combination of the swept values, before its seed and its choices."""

    settings: Values
    variables: Values
    chosen: list[int]
    """The index of each axis's value."""
    subject: str
    """What a contact sheet calls it."""
    prompt: str
    negative: str


@dataclass(slots=True)
class Recipe:
    """All that decides an image beside its row and the job's seed. The fields are the inputs of Request.

    A setting comes from `defaults`, then from the row, then from `axes`. A row is what Rows gives. Its number reaches
    only `row` and `cell`, so an image keeps its inputs when other rows come or go.
    """

    defaults: Values = field(default_factory=dict)
    seeds: int = 1
    axes: Sequence[Values] = ()
    template: str = ""
    styles: Values = field(default_factory=dict)
    models: Values = field(default_factory=dict)
    loras: Values = field(default_factory=dict)
    sheet: Values = field(default_factory=dict)
    engine_inputs: Sequence[str] = ()
    name: str = ""
    seed_per_row: bool = False
    files: Sequence[str] = ()
    """The settings that name files."""
    varied: Values = field(default_factory=dict)
    """The generator's other inputs that a row may set, each with its value for the rows that do not."""
    plain_models: Sequence[str] = ()
    """Those whose engine reads no syntax."""
    enumerates: bool = False
    resolver: "Resolver | None" = None
    """Of a job whose prompts have choices."""

    @property
    def combinations(self) -> int:
        return math.prod(len(axis["values"]) for axis in self.axes)

    def draft(self, row: Values, combination: int) -> Draft:
        settings = self.defaults | row.get("settings", _NOTHING)
        variables = own = row.get("variables", _NOTHING)
        chosen: list[int] = []
        for axis in reversed(self.axes):
            combination, index = divmod(combination, len(axis["values"]))
            chosen.insert(0, index)
            if axis.get("variable"):
                variables = variables | axis["values"][index]
            else:
                settings |= axis["values"][index]
        prompt = subject = row.get("prompt", "")
        if self.template:
            named = {"prompt": subject} | variables
            parts = [fill(part, named) for part in self.template.split(LITERAL_BRACE)]
            # Under a syntax the brace must stay escaped, unless it begins a variable such as ${colour}.
            prompt = LITERAL_BRACE.join(parts).replace("$\\{", "${") if settings.get("syntax") else "{".join(parts)
            subject = prompt if variables is own else subject or ", ".join(filter(None, own.values()))
        return Draft(settings, variables, chosen, subject, *_with_styles(prompt, settings, self.styles))

    def trees(self, draft: Draft) -> tuple[Tree, Tree] | None:
        """Of its two prompts, if either has a choice. Raises FlowqError for one that cannot be resolved."""
        if not (self.resolver and draft.settings.get("syntax")):
            return None
        if not (has_choices(draft.prompt) or has_choices(draft.negative)):
            return None
        return self.resolver.tree(draft.prompt), self.resolver.tree(draft.negative)

    def expansions(self, row: Values) -> list[int]:
        """How many pairs of prompts `--expand all` makes of the row, with each combination."""
        found = (self.trees(self.draft(row, combination)) for combination in range(self.combinations))
        return [count(trees[0]) * count(trees[1]) if trees else 1 for trees in found]

    def settle(self, job_seed: int, row: Values, variant: int = 0) -> Frame:
        """`variant` counts through every combination and then the seeds, unless Rows has put it in the row."""
        seeds = row.get("seeds", self.seeds)
        combination, offset = divmod(variant := row.get("variant", variant), seeds)
        draft = self.draft(row, combination)
        settings = draft.settings
        seed = settings.get("seed", job_seed)
        if seed == PER_ROW_SEED or (self.seed_per_row and "seed" not in row.get("settings", _NOTHING)):
            seed = first_seed(self.defaults.get("seed", job_seed), row)
        model, lora = settings.get("model", ""), settings.get("lora", "")
        n = row.get("n", variant)
        if row.get("compared") and model in self.models:
            n += list(self.models).index(model) * row.get("images", seeds * self.combinations)
        frame = {
            "prompt": draft.prompt,
            "negative_prompt": draft.negative,
            "seed": (seed + offset) % (MAX_SEED + 1),
            "width": settings.get("width"),
            "height": settings.get("height"),
            "steps": settings.get("steps"),
            "guidance": settings.get("guidance"),
            "scheduler": settings.get("scheduler", ""),
            "model": self.models.get(model, model),
            "lora": self.loras.get(lora, lora),
            "row": row.get("row", 0),
            "labels": {"columns": row.get("columns") or {}, "n": n},
        }
        if self.axes and (self.template or self.styles) and (swept := self._swept_words(draft)):
            frame["labels"]["swept"] = swept
        if str(model).startswith(_WORKFLOW):
            frame["labels"]["workflow"] = model  # A slot knows the file's name, but not where it is.
        if self.varied:
            frame |= {name: settings.get(name, usual) for name, usual in self.varied.items()}
        if "syntax" in settings:
            frame |= self._texts(row, draft, frame)
        if self.engine_inputs:
            frame["engine_inputs"] = {name: settings[name] for name in self.engine_inputs if name in settings}
        if self.files:
            self._add_files(frame, settings, row.get("folder", ""))
        if self.name:
            fields = self.fields(row, draft, frame)
            frame["labels"][OUTPUT_NAME] = read_pattern(self.name).fill(fields, frame["labels"]["columns"])
        if self.sheet:
            frame["cell"] = self._cell(row, draft, frame, offset, seeds)
        return frame

    def _swept_words(self, draft: Draft) -> Values:
        """Its swept style and variables, which would otherwise show only inside its prompt."""
        return {
            name: value
            for axis, index in zip(self.axes, draft.chosen, strict=True)
            for name, value in axis["values"][index].items()
            if axis.get("variable") or name == "style"
        }

    def _texts(self, row: Values, draft: Draft, frame: Frame) -> Frame:
        prompt, negative, syntax = draft.prompt, draft.negative, draft.settings["syntax"]
        written, lora = frame.get("written"), frame["lora"]
        if trees := self.trees(draft):
            chance = Chance(key_of_choices(frame["seed"], row))
            indexes = divmod(row.get("expansion", 0), count(trees[1])) if self.enumerates else (None, None)
            written = {name: text for name, text in zip(WRITTEN, (prompt, negative), strict=True) if has_choices(text)}
            prompt, negative = text_of(trees[0], indexes[0], chance), text_of(trees[1], indexes[1], chance)
        if syntax and draft.settings.get("model") in self.plain_models:
            prompt, negative, syntax = without_escapes(prompt), without_escapes(negative), ""
        elif syntax:
            lora = with_tags(prompt, lora, self.loras)
        return {"prompt": prompt, "negative_prompt": negative, "syntax": syntax, "lora": lora, "written": written}

    def _add_files(self, frame: Frame, settings: Values, folder: str) -> None:
        images = settings.get("image") or [None]
        frame |= {"image": images[0], "references": images[1:] or None}
        frame |= {"mask": settings.get("mask"), "control": settings.get("control")}
        frame["strength"] = settings.get("strength") if images[0] else None
        if "controlnet" in frame and not frame["control"]:
            frame["controlnet"] = ""
        if given := {name: settings[name] for name in self.files if is_path(settings.get(name))}:
            frame["labels"]["stem"] = stem_of(images[0] or next(iter(given.values())))
            frame["labels"]["files"] = {
                name: [whole_path(folder, as_written(each)) for each in file]
                if isinstance(file, list)
                else whole_path(folder, as_written(file))
                for name, file in given.items()
            }

    def fields(self, row: Values, draft: Draft, frame: Frame) -> Values:
        """What a `--name` pattern can name, beside the row's cells."""
        settings, labels = draft.settings, frame["labels"]
        fields = {name: stem_of(value) if name in self.files else value for name, value in _inputs(frame).items()}
        fields |= {name: frame.get(name) for name in _NAMED}
        fields |= {name: settings.get(name) for name in ("model", "style")}
        fields["lora"] = [f"{lora.name}:{lora.weight:g}" for lora in read_loras(frame["lora"])] or None
        # A column that is no setting, such as a car's `model`, means its cell.
        swept = (name for axis in self.axes for name in axis["values"][0])
        settled = {"prompt", "row", *row.get("settings", ()), *swept}
        for name in (fields.keys() & labels["columns"].keys()) - settled:
            fields[name] = None if labels["columns"][name] not in (None, "") else fields[name]
        return {**draft.variables, **fields, "n": labels["n"], "stem": labels.get("stem")}

    def _cell(self, row: Values, draft: Draft, frame: Frame, offset: int, seeds: int) -> Values:
        sheet, model, subject = self.sheet, draft.settings.get("model", ""), draft.subject
        ticks = [tick_of(axis, index) for axis, index in zip(self.axes, draft.chosen, strict=True)]
        if frame.get("written") and (self.enumerates or sheet.get("uneven") or not (ticks or seeds > 1)):
            subject = frame["prompt"]  # Every image under this label has it.
        if stem := frame["labels"].get("stem"):
            subject = f"{stem}: {subject}"
        if seeds > 1:
            ticks.append((offset, seeds, f"seed +{offset}" if sheet.get("own_seeds") else f"seed {frame['seed']}"))
        seed_label = next((label for *_, label in reversed(ticks) if label.startswith("seed ")), "")
        # A ComfyUI workflow may have fixed another seed, which matters only if a label names this one.
        asked = {"seed": frame["seed"], "seed_label": seed_label}
        asked = asked if seed_label or "workflow" not in frame["labels"] else {}
        position = row.get("position", 0)
        if sheet.get("uneven"):  # Rows that differ in length make no grid.
            position, subject, ticks = row["index"], ", ".join([*(label for *_, label in ticks), subject]), []
        if compared := sheet.get("models"):
            ticks.append((list(compared).index(model), len(compared), compared[model]))
        return cell_of(position, subject, ticks, sheet.get("down", 0)) | asked


def _inputs(frame: Frame) -> Values:
    return {name: value for name, value in frame.get("engine_inputs", _NOTHING).items() if value != ""}


def _with_styles(prompt: str, settings: Values, styles: Mapping[str, Any]) -> tuple[str, str]:
    negative = settings.get("negative_prompt", "")
    if not styles:
        return prompt, negative
    from flowq.tables.styles import styled

    names = settings.get("style", [])
    for name in [names] if isinstance(names, str) else names:
        if name and name not in styles:
            raise PermanentError(f'The workflow holds no style "{name:.60}". Build it again with flowq generate.')
        if name:
            prompt, negative = styled(prompt, styles[name]["prompt"]), styled(negative, styles[name]["negative_prompt"])
    return prompt, negative
