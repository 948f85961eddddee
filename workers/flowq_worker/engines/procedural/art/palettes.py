"""The colour schemes, and the words in a prompt that call for each."""

import colorsys
from dataclasses import dataclass

Colour = tuple[int, int, int]

WHITE: Colour = (255, 255, 255)
BLACK: Colour = (0, 0, 0)


def mix(a: Colour, b: Colour, share: float) -> Colour:
    """`a` with that share of `b`."""
    return (
        round(a[0] + (b[0] - a[0]) * share),
        round(a[1] + (b[1] - a[1]) * share),
        round(a[2] + (b[2] - a[2]) * share),
    )


@dataclass(frozen=True, slots=True)
class Palette:
    paper: Colour
    sky: tuple[Colour, ...]
    """From overhead down to the horizon."""
    land: tuple[Colour, ...]
    """From far to near, so from pale to dark."""
    inks: tuple[Colour, ...]
    """Flat colours that stand out on both `paper` and `dark`. The first is the accent."""

    @property
    def dark(self) -> Colour:
        return self.land[-1]

    @property
    def nocturnal(self) -> bool:
        return sum(self.sky[0]) < 230

    def depth(self, nearness: float) -> Colour:
        """The land's colour, from 0 at the horizon to 1 in front."""
        position = nearness * (len(self.land) - 1)
        stop = min(int(position), len(self.land) - 2)
        return mix(self.land[stop], self.land[stop + 1], position - stop)

    def graded(self, saturation: float, turn: float) -> "Palette":
        """With its saturation multiplied, and its hues moved by a fraction of the colour wheel."""

        def grade(colour: Colour) -> Colour:
            hue, strength, value = colorsys.rgb_to_hsv(*colour)
            red, green, blue = colorsys.hsv_to_rgb((hue + turn) % 1, min(strength * saturation, 1), value)
            return round(red), round(green), round(blue)

        sky, land, inks = (tuple(map(grade, colours)) for colours in (self.sky, self.land, self.inks))
        return Palette(grade(self.paper), sky, land, inks)


def _colours(text: str) -> tuple[Colour, ...]:
    return tuple((red, green, blue) for red, green, blue in map(bytes.fromhex, text.split()))


# Name: words, then paper | sky | land | inks.
_TABLE = {
    "sunset": (
        "sunset dusk evening orange warm twilight",
        "fdf0dc | 4b3f7e c9628a f79a6e ffd9a0 | e58a80 a2507a 562f63 1f1638 | f2603d f9b04c c84a78 6d4a96 f7a58f",
    ),
    "dawn": (
        "dawn sunrise morning pastel soft gentle dream dreamy",
        "fff6ec | 8fb4d9 cdc3e0 fbcfc3 ffeccb | cdb4cf 9490be 5a6599 272f58 | f4857a f8c98a 8fb4d9 9a88c4 8cc7b5",
    ),
    "midnight": (
        "midnight night dark moon moonlight moonlit starry",
        "f1ecdc | 0a1030 172a5c 31568c 86a9c4 | 5479a6 2f4c7e 18284f 080e24 | f2c45a 4f7fc0 9cc3dd 34528f e58a5a",
    ),
    "ocean": (
        "ocean blue azure water underwater rain calm",
        "f3f1e6 | 2f7fb5 6db6d6 b5e0e4 fbf3d9 | 86bfd2 3d8ab3 1b5688 0b2545 | f2784b 1f6fb0 5db7d5 a9dbdc f4c566",
    ),
    "forest": (
        "forest green jungle moss emerald leaf leaves grass",
        "f4f0dc | 6aa6a0 a9cdb4 dde5bd fbf0c4 | a3c4a0 5c9a7c 2a6355 0e2b2a | e9a23b 3f8a63 9dbf6e 24685c d9663d",
    ),
    "ember": (
        "ember red fire flame lava crimson scarlet angry dragon",
        "faecd6 | 3a0f22 9c2230 e8582f ffbe62 | d9573a 9c2734 571630 1e0a18 | e23b2e f59a38 a3243b f7cb7a d9694f",
    ),
    "desert": (
        "desert sand dune brown terracotta canyon vintage retro",
        "f8ecd7 | 4f9aa3 a3c6b8 f0dbb0 fbcf94 | eab080 d17a50 96432f 3f1f22 | d65a35 e9ab55 3f8a8c a2452f d9b991",
    ),
    "glacier": (
        "glacier ice icy snow snowy winter cold frost frozen white arctic",
        "f5f8fa | 6f9cc9 a8c8e4 dbe9f3 fdf1ec | bfd3e8 86a6cd 4a6b9f 1a2b4d | ee7f6d 6f9fd0 b3d2e8 3f6199 8ccfcf",
    ),
    "neon": (
        "neon cyberpunk synthwave electric magenta futuristic robot",
        "fbeefa | 120a38 45177a c02a8c ff9a76 | a83596 64238a 311463 0d0728 | ff3d8b 2fd0e0 ffc93c 8a4df0 ff8a5c",
    ),
    "blossom": (
        "blossom pink rose cherry sakura spring love romantic sweet",
        "fff3ee | e58fa8 f5b5bd fcd8cd fff1dc | eeb0b8 cc7a98 874a76 3a2145 | e8537a f6a9b4 a8548a f7c67e 7fae9b",
    ),
    "gold": (
        "gold golden yellow sunny summer honey amber happy",
        "fdf5dd | e8953a f5b94e fbd97e fff3c4 | e8bb62 c08a3c 75582f 2a2620 | f0a81e e2672e f6d477 5f8a7a b07a32",
    ),
    "violet": (
        "violet purple lavender lilac magic magical mystic mysterious",
        "f6effa | 231650 59399a a878c9 f9cbd0 | b088cf 7853ab 452d7c 191038 | f6b354 8358c4 c3a0e3 e0679f 5543a0",
    ),
    "autumn": (
        "autumn fall rust copper harvest maple cozy",
        "f7ebd5 | 7b98a0 c2bfa8 f0cf9c fce7b8 | dfa968 c4692f 7f3526 2e1a1c | d4532a e9a035 8f3330 7d8444 476f73",
    ),
    "ink": (
        "ink black grey gray monochrome charcoal fog foggy mist misty storm sad",
        "f2eee4 | b3b7b8 d2d2cc e9e5da f7f2e6 | c2c4c1 8d9397 4f575f 16191f | d8402f 59616b a3a8a9 7b858c cfc6b2",
    ),
    "primary": (
        "primary bauhaus bold colourful colorful rainbow vivid bright toy",
        "f5eedc | 2a62ad 6fa3cf d5dccf fbe3a1 | 8db3c9 3f7bb3 21467f 161c30 | e0402e f4b722 2460ae ee9f8d 2f9078",
    ),
    "lagoon": (
        "lagoon teal turquoise cyan mint tropical coral",
        "fbf3e2 | 1f8a96 6cc4bb f5dfb8 ffc7a0 | 86c7b8 35999a 17636f 0a2c3b | f76c55 1f9c9a 8fd6c2 f8bf5e 1a6c80",
    ),
}


def _palette(text: str) -> Palette:
    (paper,), sky, land, inks = map(_colours, text.split("|"))
    return Palette(paper, sky, land, inks)


PALETTES = {name: _palette(colours) for name, (_, colours) in _TABLE.items()}
PALETTE_WORDS = {name: words for name, (words, _) in _TABLE.items()}
