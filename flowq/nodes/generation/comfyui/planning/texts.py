"""Finds the texts behind a sampler's positive and negative conditioning."""

import re
from collections.abc import Iterator
from typing import Literal, TypeAlias

from flowq.nodes.generation.comfyui.graph import (
    Graph,
    Link,
    Place,
    Target,
    class_of,
    get,
    inputs_of,
    link_at,
    links_of,
    title_of,
)
from flowq.nodes.generation.comfyui.planning.passes import Pass

Side: TypeAlias = Literal["positive", "negative"]

_SIDED = {
    "positive": re.compile(r"(?!.*neg)((.*_)?(positive|pos)(_(prompt|text|[gl]|cond\w*))?|cond1?)", re.I),
    "negative": re.compile(r"(.*_)?(negative|neg|n)_(prompt|text|[gl]|cond\w*)|(.*_)?negative|uncond", re.I),
}
_TEXT = re.compile(
    r"text(_[gl])?|clip_[gl]|t5xxl|llama|bert|mt5xl|qwen25_7b|(user_)?prompt(_text)?|(wildcard|populated)_text"
)
_CARRIER = re.compile(r"guider|.*cond.*|.*pipe|.*tuple|context|base_ctx|ctx_\d+|text_embeds|on_(true|false)|any_\d+")
_PART = re.compile(r"text|string|prompt|value|^replace|prefix|suffix|pend|^str|^input|^source|^any", re.I)
_NO_PART = re.compile(r"delimit|separat|file|path|mode|style|_type|normaliz|interpret|^select|^log|clean", re.I)
_POSITIVE_FIRST = ("ControlNetApplyAdvanced", "ControlNetApplySD3", "InpaintModelConditioning", "LTXVConditioning")
"""Of any other node that passes both sides through, the order of the outputs is not known, and each keeps its side."""
_PICTURES = ("image", "images", "video")
_SHOWS = re.compile(r"Show|Display|Preview")
_CALLED_PROMPT = re.compile(r"((main|positive|negative)[ _])?prompt|.*user[ _]prompt\)?", re.I)
_TOUCHES_UP = re.compile(r"Detailer|Upscale")


class _Search:
    """The texts of one side of one sampler, which are all that can be edited there."""

    def __init__(self, graph: Graph, side: Side, node: str) -> None:
        self._graph = graph
        self._seen: set[tuple[Link, Side]] = set()
        self.doubt = self.writer = ""
        """`writer` says what computes a text, which matters only if no other can be edited."""
        self.computed: list[Place] = []
        """Inputs that take a text which no one editable text stands for."""
        self.texts = list(dict.fromkeys(self._in_node(node, side, is_start=True)))

    def _in_node(self, node: str, side: Side, is_start: bool = False) -> Iterator[Place]:
        graph, names = self._graph, list(inputs_of(self._graph, node))
        if class_of(graph, node) == "ConditioningZeroOut":
            return
        sided = {each: [name for name in names if pattern.fullmatch(name)] for each, pattern in _SIDED.items()}
        plain = [name for name in names if name not in (*sided["positive"], *sided["negative"])]
        if side == "negative" and (is_start or sided["negative"]):  # A plain name beside these is the positive's.
            plain = [name for name in plain if not _TEXT.fullmatch(name) and "cond" not in name]
        for name in sided[side] or [name for name in plain if _TEXT.fullmatch(name) or _CARRIER.fullmatch(name)]:
            place = Place(node, name)
            if not (link := link_at(graph, place)):
                if isinstance(get(graph, place), str) and (name in sided[side] or _TEXT.fullmatch(name)):
                    yield place
            elif self._takes_text(place):
                yield from self._text(place, side, set())
            else:
                yield from self._behind(link, side, name == "guider")

    def _takes_text(self, place: Place) -> bool:
        """`positive` is a text on a loader or an encoder, and conditioning anywhere else."""
        names = inputs_of(self._graph, place.node)
        encodes = any("ckpt_name" in name for name in names) or ("clip" in names and "model" not in names)
        return bool(_TEXT.fullmatch(place.input) or re.search("prompt|text(?!_embeds)|_[gl]$", place.input)) or (
            encodes and not _CARRIER.fullmatch(place.input) and "Context" not in class_of(self._graph, place.node)
        )

    def _behind(self, link: Link, side: Side, is_guider: bool) -> Iterator[Place]:
        if (link, side) in self._seen:
            return
        self._seen.add((link, side))
        wired = {name for name, _ in links_of(self._graph, link.node)}
        if {"positive", "negative"} <= wired and class_of(self._graph, link.node) in _POSITIVE_FIRST:
            side = "negative" if link.output else "positive"
        yield from self._in_node(link.node, side, is_guider)

    def _text(self, place: Place, side: Side, seen: set[Place]) -> list[Place]:
        """Where this input's text is typed in."""
        graph = self._graph
        if not (link := link_at(graph, place)):
            return [place] if isinstance(get(graph, place), str) else []
        if place in seen:
            return []
        names = list(inputs_of(graph, link.node))
        if _SHOWS.search(class_of(graph, link.node)):  # It also holds a copy of what it last showed.
            names = [name for name, _ in links_of(graph, link.node)]
        parts = [name for name in names if _SIDED[side].fullmatch(name) and not _NO_PART.search(name)]
        other = _SIDED["negative" if side == "positive" else "positive"]
        parts = parts or [n for n in names if _PART.search(n) and not _NO_PART.search(n) and not other.fullmatch(n)]
        groups = [found for name in parts if (found := self._text(Place(link.node, name), side, seen | {place}))]
        texts = [text for group in groups for text in group]
        if not groups or any(name in _PICTURES for name, _ in links_of(graph, link.node)):
            self.writer = f"node {link.node} ({class_of(graph, link.node)}) writes the text"
            self.computed.append(place)
            return []
        if "populated_text" in parts:  # Impact's wildcards: which of the two it reads depends on its mode.
            return texts
        is_blank = [not any(get(graph, text).strip() for text in group) for group in groups]
        if all(is_blank[1:]) and not (is_blank[0] and groups[1:]):
            return groups[0]
        called = [text for text in texts if _CALLED_PROMPT.fullmatch(title_of(graph, text.node))]
        if len(called) == 1:
            return called
        self.doubt = f"node {link.node} ({class_of(graph, link.node)}) puts the text together from several"
        return texts


def find_texts(graph: Graph, passes: list[Pass], side: Side, taken: tuple[Place, ...] = ()) -> Target:
    """`taken` are the other side's, which a negative that is made from the prompt leads back to."""
    # Without a sampler, a node that takes a prompt does it all.
    starts = [(each.node, each.is_first) for each in passes] or [
        (node, True) for node in graph if {"prompt", "positive"} & inputs_of(graph, node).keys()
    ]
    searches = [(node, is_first, _Search(graph, side, node)) for node, is_first in starts]
    texts = {node: [text for text in search.texts if text not in taken] for node, _, search in searches}
    everything = (place for node, _, search in searches for place in (*texts[node], *search.computed))
    candidates = tuple(dict.fromkeys(everything))
    first = list(dict.fromkeys(text for node, is_first, _ in searches if is_first for text in texts[node]))
    if doubt := next((search.doubt for _, is_first, search in searches if is_first and search.doubt), ""):
        return Target((), doubt, candidates)
    first = [text for text in first if _texts_of(graph, first, text.node)] or first
    if not first:
        return Target((), next((search.writer for *_, search in searches if search.writer), ""), candidates)
    if not (common := set.intersection(*(_texts_of(graph, first, text.node) or {""} for text in first))):
        return Target((), "it has several different texts there", candidates)
    places = list(first)
    for node, is_first, search in searches:
        own = [] if is_first else [text for text in texts[node] if text not in first]
        for text in own:
            if (said := _texts_of(graph, own, text.node) or {""}) & common and not search.doubt:
                places.append(text)
            elif side == "positive" and not _suits_any_prompt(graph, node, max(said, key=len), max(common, key=len)):
                return Target((), f"its later pass {node} has another text", candidates)
    return Target(tuple(dict.fromkeys(places)), "", candidates)


def _texts_of(graph: Graph, texts: list[Place], node: str) -> set[str]:
    """One encoder may have several texts, as SDXL's has."""
    return {get(graph, text).strip() for text in texts if text.node == node} - {""}


def _suits_any_prompt(graph: Graph, node: str, text: str, prompt: str) -> bool:
    """Whether a later pass's text suits any prompt, as "a detailed face" does for a pass that touches faces up."""
    words, own = (set(re.findall(r"\w{3,}", each.lower())) for each in (prompt, text))
    return not text or (bool(_TOUCHES_UP.search(class_of(graph, node))) and len(words & own) * 2 < max(len(words), 1))
