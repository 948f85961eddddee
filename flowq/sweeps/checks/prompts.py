"""Reads every prompt of a sweep before the job starts, as the template, the styles and the swept values make it."""

import dataclasses
import re
from collections.abc import Iterator
from functools import cached_property
from itertools import islice
from typing import TYPE_CHECKING

from flowq.nodes.generation.choices.covering import each_option
from flowq.nodes.generation.choices.grammar import has_choices, sign_of_choices
from flowq.nodes.generation.choices.trees import Chance, Tree, text_of
from flowq.nodes.generation.engines import engine_of
from flowq.nodes.generation.prompts import key_of, syntax_problems, unlisted_tags, with_tags
from flowq.nodes.generation.tables.recipe import Draft, Recipe
from flowq.protocol.errors import FlowqError
from flowq.protocol.prompts import A1111, read_prompt, sign_of_syntax
from flowq.protocol.values import Values
from flowq.sweeps.flags.catalog import Catalog
from flowq.sweeps.flags.lora_folder import LoraFolder
from flowq.sweeps.flags.settings import Flags
from flowq.sweeps.flags.wildcards import WildcardFolder
from flowq.sweeps.options import SweepOptions
from flowq.tables.source import quoted
from flowq.tables.table import Row

if TYPE_CHECKING:
    from flowq.nodes.generation.choices.resolving import Resolver

_OF_PROMPTS = frozenset({"negative_prompt", "style", "lora"})
_MOST_LOOKED_AT = 1000
"""Of a row's variants, for the sake of a suggestion."""
_MOST_REMEMBERED = 10_000
_UNREAD = f"Row {{}} has {{}}, which the model will read as text. For {{}}, give --syntax {A1111}."
_LONE_OPTION = re.compile(r"(?<![\\$%])\{[^{}|$_]+\}")


class PromptChecks:
    """Checks the prompts that have a syntax, finds their LoRAs, and notices the others that seem to want one.

    Which choices an image gets may depend on a seed that is yet to be drawn. So a prompt is checked once with each
    option of each of its choices, which finds every LoRA that it could name.
    """

    def __init__(self, options: SweepOptions, flags: Flags, catalog: Catalog) -> None:
        self._options, self._flags, self._catalog = options, flags, catalog
        self._folder = LoraFolder(options.lora_dir) if options.lora_dir else None
        self.wildcards = WildcardFolder(options.wildcards, options.paths)
        axes = [dataclasses.asdict(axis) for axis in flags.axes if axis.variable or axis.sets & _OF_PROMPTS]
        self._recipe = Recipe(flags.defaults, axes=axes, template=options.template, styles=catalog.styles)
        self.has_syntax = self.has_column = self.has_tags = self.has_choices = self._has_read_flags = False
        self.row_has_choices = False
        """Of the row that was looked at last."""
        self._suggestion = self._choice = self._doubt = self._unread = ""
        self._doubtful_rows = 0
        self._covered: dict[object, None] = {}

    @cached_property
    def resolver(self) -> "Resolver":
        from flowq.nodes.generation.choices.resolving import Resolver

        return Resolver(self.wildcards.lines_of, self._options.expand == "all")

    def problems(self, row: Row) -> list[str]:
        self.row_has_choices = False
        if not (row["settings"].get("syntax") or self._flags.defaults.get("syntax")):
            if not self._choice:
                self._look_for_syntax(row)
            return []
        self.has_syntax, self.has_column = True, self.has_column or "syntax" in row["settings"]
        own = row["settings"].get("model") if "model" not in self._flags.swept else None
        models = [own] if own else self._flags.compared
        plain = [model for model in models if not self._catalog.reads_syntax(model)]
        problems: list[str] = []
        doubt = ""
        for draft in self._drafts(row):
            try:
                for item in self._items(draft):
                    problems += self._check_plain(item, plain[0], row) if plain else []
                    if len(plain) < len(models) and not problems and not (problems := self._check(item)):
                        doubt = doubt or read_prompt(item["prompt"]).doubt or read_prompt(item["negative_prompt"]).doubt
                    if problems:
                        return list(dict.fromkeys(problems))
            except FlowqError as error:
                return error.problems
            if self.row_has_choices and (lone := _LONE_OPTION.search(f"{draft.prompt}\n{draft.negative}")):
                doubt = (
                    doubt or f"{lone[0][:40]!r} is a choice of one, so only its braces go. A column needs --template"
                )
        if doubt:
            self._doubt, self._doubtful_rows = self._doubt or f"In row {row['row']}, {doubt}.", self._doubtful_rows + 1
        return []

    def _drafts(self, row: Row) -> Iterator[Draft]:
        return (self._recipe.draft(dict(row), combination) for combination in range(self._recipe.combinations))

    def _items(self, draft: Draft) -> Iterator[Values]:
        """The generator's inputs that bear on syntax."""
        lora, written = draft.settings.get("lora", ""), {"prompt": draft.prompt, "negative_prompt": draft.negative}
        trees = {name: self._tree(name, text) for name, text in written.items()}
        item: Values = {name: text_of(tree, 0, Chance(b"")) for name, tree in trees.items()}
        item |= {"syntax": draft.settings["syntax"], "lora": self._catalog.loras.get(lora, lora)}
        yield item
        for name, tree in trees.items():
            if not isinstance(tree, str):
                if len(self._covered) > _MOST_REMEMBERED:
                    self._covered.clear()
                yield from (item | {name: text} for text in each_option(tree, self._covered, (name, lora)))

    def _tree(self, name: str, text: str) -> Tree:
        try:
            if not has_choices(text):
                return text
            self.has_choices = self.row_has_choices = True
            return self.resolver.tree(text)
        except FlowqError as error:
            raise FlowqError(f'In "{name}": {error}') from None

    def _check_plain(self, item: Values, model: str, row: Row) -> list[str]:
        """For a model whose engine gets the text as it is."""
        texts = f"{item['prompt']}\n{item['negative_prompt']}"
        if tag := re.search(r"(?<!\\)<lora:[^<>]*>", texts):
            return [f"{quoted(tag[0])} cannot act on {quoted(model)}. Take it out, and set the LoRA in another way."]
        if not self._unread and (sign := sign_of_syntax(texts)):
            self._unread = f"Weights and BREAK go to {quoted(model)} as written, as {quoted(sign)} in row {row['row']}."
        return []

    def _check(self, item: Values) -> list[str]:
        if faults := list(syntax_problems({name: value for name, value in item.items() if name != "lora"})):
            return faults
        if not read_prompt(item["prompt"]).loras:
            return []
        loras = self._catalog.loras
        for tag in unlisted_tags(item["prompt"], item["lora"]):
            if self._folder is None:
                return [f"{quoted(key_of(tag))} needs the folder of its file. Give --lora-dir DIR."]
            if key_of(tag) not in loras:
                loras[key_of(tag)], self.has_tags = [f"{self._folder.find(tag.name)}:1.0"], True
        return list(syntax_problems(item | {"lora": with_tags(item["prompt"], item["lora"], loras)}))

    def _look_for_syntax(self, row: Row) -> None:
        """What the flags add is the same for every row, so only the first is put together."""
        settings = row["settings"]
        texts = [row.get("prompt", ""), settings.get("negative_prompt", ""), *row.get("variables", {}).values()]
        if not self._has_read_flags or (self._catalog.styles and "style" in settings):
            self._has_read_flags = True
            texts += [text for it in islice(self._drafts(row), _MOST_LOOKED_AT) for text in (it.prompt, it.negative)]
        if sign := next(filter(None, map(sign_of_choices, texts)), None):
            self._choice = _UNREAD.format(row["row"], quoted(sign), "choices and wildcards")
        elif not self._suggestion and (sign := next(filter(None, map(sign_of_syntax, texts)), None)):
            self._suggestion = _UNREAD.format(row["row"], quoted(sign), "weights, BREAK and LoRA tags")

    def notes(self) -> Iterator[str]:
        """Once every row has been read. Raises FlowqError for a flag that cannot be meant."""
        options, catalog = self._options, self._catalog
        if self._folder and not self.has_syntax:
            raise FlowqError(f"--lora-dir is for <lora:name:0.8> in prompts. Add --syntax {A1111}, or leave it out.")
        if (options.wildcards or options.expand) and not self.has_syntax:
            flag = "--wildcards" if options.wildcards else "--expand"
            raise FlowqError(f"{flag} is for {{a|b}} and __name__ in prompts. Add --syntax {A1111}, or leave it out.")
        if self._folder and not self.has_tags:
            yield "--lora-dir has no effect, since no prompt needs a LoRA from it."
        elif self._folder and not self._folder.is_here:
            yield f"{self._folder.path} is not on this machine, so only the workers can check the LoRAs' names."
        if options.wildcards and not self.wildcards.used:
            yield "--wildcards has no effect, since no prompt has a __name__."
        if options.expand and not self.has_choices:
            yield "--expand has no effect, since no prompt has a choice or a wildcard."
        if self.has_syntax and not self.has_choices and not any(map(catalog.reads_syntax, catalog.models)):
            engine = engine_of(next(iter(catalog.models.values()))).name
            raise FlowqError(
                f'"syntax" does not apply to the {engine} engine, but for choices and wildcards, and no prompt has '
                "one. Leave it out, or use another model."
            )
        if self._unread:
            yield self._unread
        if self._suggestion and all(map(catalog.reads_syntax, catalog.models)):
            yield self._suggestion
        if self._choice:
            yield self._choice
        if self._doubt:
            more = self._doubtful_rows - 1
            yield self._doubt + (f" {more:,} more {'row has' if more == 1 else 'rows have'} such a slip." * bool(more))
