"""The `procedural` model: seeded art, drawn on the CPU, for trying a farm without weights.

A picture depends on its request and on nothing else. The prompt chooses style and palette, and the seed the
composition. Steps add detail, guidance saturates, and the negative prompt rules out what it names and shifts the hues.
Given an image to start from, it lays its picture over that image, as opaquely as the strength says, and with a
mask only where that is white. A control image shades the picture, and references lie in a strip along its foot.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import PIL.Image
import PIL.ImageChops
import PIL.ImageOps

from flowq.nodes.generation.lost_syntax import lost_syntax
from flowq.protocol.errors import Cancelled
from flowq.protocol.models import PROCEDURAL, Fingerprint
from flowq.sdk.context import Context
from flowq.sdk.engines.interface import Drawn, ImageRequest, LoadOptions, ModelDefaults
from flowq_worker.engines.procedural.art import blooms, landscapes, orbits, patterns
from flowq_worker.engines.procedural.art.canvas import Canvas
from flowq_worker.engines.procedural.art.dice import Dice
from flowq_worker.engines.procedural.art.palettes import PALETTE_WORDS, PALETTES, Palette

Style = Callable[[Canvas, Palette, Dice, float], None]
"""Paints a whole canvas. The last argument is the amount of detail, from 0 to 1."""

STYLES: dict[str, Style] = {
    "ridges": landscapes.ridges,
    "sea": landscapes.sea,
    "skyline": landscapes.skyline,
    "orbits": orbits.orbits,
    "blooms": blooms.blooms,
    "ribbons": patterns.ribbons,
    "tiles": patterns.tiles,
}

STYLE_WORDS = {
    "ridges": "ridge mountain hill valley peak alpine landscape forest pine canyon desert dune volcano",
    "sea": "sea ocean beach coast lake harbour harbor island boat sailboat ship sail bay lighthouse",
    "skyline": "skyline city cities town street tower skyscraper building downtown rooftop",
    "orbits": "orbit planet space galaxy star cosmos cosmic comet astronaut rocket saturn",
    "blooms": "bloom flower garden meadow blossom petal botanical plant poppy poppies tulip wildflower",
    "ribbons": "ribbon flow flowing wind river silk current wave smoke music dance",
    "tiles": "tile bauhaus geometric geometry pattern mosaic quilt poster square grid",
}

_USUAL_STEPS = 30
_USUAL_GUIDANCE = 7.5


class ProceduralEngine:
    """The `Engine` of the model `procedural`."""

    size_bytes = 0
    loaded: Mapping[str, Fingerprint] = {}

    def defaults(self, model: Any, options: LoadOptions) -> ModelDefaults:
        return ModelDefaults("Procedural", steps=_USUAL_STEPS, guidance=_USUAL_GUIDANCE, multiple=1)

    def unload(self) -> None:
        """There are no weights to give back."""

    def generate(self, requests: Sequence[ImageRequest], ctx: Context) -> list[PIL.Image.Image | Drawn]:
        images: list[PIL.Image.Image | Drawn] = []
        for request in requests:
            if ctx.cancelled:
                raise Cancelled
            picture, lost = draw(request), lost_syntax(request.prompts or (), PROCEDURAL)
            images.append(Drawn(picture, notes=list(lost.values())) if lost else picture)
        return images


def draw(request: ImageRequest) -> PIL.Image.Image:
    style, palette = choose(request.prompt, request.negative_prompt)
    guidance = _USUAL_GUIDANCE if request.guidance is None else max(request.guidance, 0)
    colours = PALETTES[palette].graded(
        saturation=0.25 + 1.5 * guidance / (guidance + _USUAL_GUIDANCE), turn=_hue_turn(request.negative_prompt)
    )
    canvas = Canvas(request.width, request.height)
    steps = request.steps or _USUAL_STEPS
    detail = steps / (steps + _USUAL_STEPS / 2)
    STYLES[style](canvas, colours, Dice(request.prompt, request.seed), detail)
    picture = canvas.finished()
    if request.control is not None:
        picture = PIL.ImageChops.soft_light(picture, request.control)
    side = max(min(request.height // 4, request.width // max(len(request.references), 1)), 1)
    for at, reference in enumerate(request.references):
        picture.paste(PIL.ImageOps.fit(reference, (side, side)), (at * side, request.height - side))
    if request.image is None or request.strength is None:
        return picture
    picture = PIL.Image.blend(request.image, picture, request.strength)
    return picture if request.mask is None else PIL.Image.composite(picture, request.image, request.mask)


def choose(prompt: str, negative_prompt: str = "") -> tuple[str, str]:
    """The names of a prompt's style and palette."""
    wanted, unwanted = _words(prompt), _words(negative_prompt)
    return _pick(STYLE_WORDS, prompt, wanted, unwanted), _pick(PALETTE_WORDS, prompt, wanted, unwanted)


def _words(text: str) -> set[str]:
    words = set(re.findall(r"[a-z]+", text.lower()))
    return words | {word.removesuffix(ending) for word in words for ending in ("s", "es")}


def _pick(options: Mapping[str, str], prompt: str, wanted: set[str], unwanted: set[str]) -> str:
    """Each option draws its own lot for ties, so ruling out a loser never changes the winner."""

    def rank(name: str) -> tuple[bool, int, int]:
        words = options[name].split()
        return unwanted.isdisjoint(words), len(wanted.intersection(words)), Dice(prompt, name).lot

    return max(options, key=rank)


def _hue_turn(negative_prompt: str) -> float:
    """Far enough to see, and near enough that the palette keeps its character."""
    if not negative_prompt:
        return 0
    dice = Dice(negative_prompt)
    return dice.pick((-1, 1)) * dice.between(0.03, 0.07)
