"""The expected values are worked out here, from each node's formula, and not with Pillow's filters."""

import math
import random

import PIL.Image
import PIL.ImageCms
import pytest

from flowq import FlowqError, Image
from flowq.nodes.pixels import adjusting


def row(mode, *pixels):
    picture = PIL.Image.new(mode, (len(pixels), 1))
    picture.putdata(pixels)
    return Image.from_pil(picture, metadata={"prompt": "a fox"})


def pixels(image):
    picture = image.to_pil()
    return [picture.getpixel((x, y)) for y in range(picture.height) for x in range(picture.width)]


def dot():
    picture = PIL.Image.new("L", (5, 5))
    picture.putpixel((2, 2), 225)
    return Image.from_pil(picture)


def test_a_box_blur_spreads_a_dot_over_a_square_and_motion_along_its_row():
    square = [25 * (abs(x - 2) < 2 and abs(y - 2) < 2) for y in range(5) for x in range(5)]
    assert pixels(adjusting.blur(dot(), "box", 5)) == square
    assert pixels(adjusting.blur(dot(), "motion", 10)) == [45 * (y == 2) for y in range(5) for _ in range(5)]
    assert adjusting.blur(dot(), size=0) == adjusting.gaussian_blur(dot(), 0) == dot()


@pytest.mark.parametrize(
    ("blur", "sigma"),
    [
        (lambda image: adjusting.blur(image, "gaussian", 25), 3),
        (lambda image: adjusting.gaussian_blur(image, 12), 4),
        (lambda image: adjusting.gaussian_blur(image, 12, 2), 2),
    ],
)
def test_a_gaussian_blur_turns_an_edge_into_the_normal_distribution(blur, sigma):
    expected = [127.5 * (1 + math.erf((x - 19.5) / sigma / math.sqrt(2))) for x in range(40)]
    assert pixels(blur(row("L", *[0] * 20, *[255] * 20))) == pytest.approx(expected, abs=3)


def test_a_blur_softens_an_outline_without_the_colour_that_transparency_hid():
    blurred = pixels(adjusting.blur(row("RGBA", *[(255, 0, 0, 255)] * 2, *[(0, 255, 0, 0)] * 2), "box", 5))
    assert blurred[:3] == [(255, 0, 0, 255), (255, 0, 0, 170), (255, 0, 0, 85)]


def test_unsharp_mask_adds_the_local_difference_only_above_its_threshold():
    edges = row("L", 90, 90, 120, 120, 123, 123)
    assert pixels(adjusting.unsharp_mask(edges, 2)) == [90, 70, 140, 118, 125, 123]
    assert pixels(adjusting.unsharp_mask(edges, 2, 0.02)) == [90, 70, 140, 120, 123, 123]
    beside_a_hole = row("LA", (90, 255), (90, 255), (0, 0))
    assert pixels(adjusting.unsharp_mask(beside_a_hole, 2))[:2] == [(90, 255), (90, 255)]


def test_brightness_and_contrast_turn_about_middle_grey_within_a_mask():
    image = row("RGBA", (0, 100, 200, 9), (0, 100, 200, 255))
    assert pixels(adjusting.brightness_contrast(image, 0.1, 2)) == [(0, 98, 255, 9), (0, 98, 255, 255)]
    for mask in (row("L", 0, 255), row("RGBA", (255, 255, 255, 0), (0, 0, 0, 255))):
        assert pixels(adjusting.brightness_contrast(image, 0.2, 1, mask)) == [(0, 100, 200, 9), (51, 151, 251, 255)]


def test_threshold_is_black_and_white_with_a_smooth_ramp():
    assert pixels(adjusting.to_black_and_white(row("L", 51, 102, 153, 204), 0.5, 0.2)) == [0, 40, 215, 255]
    assert pixels(adjusting.to_black_and_white(row("RGBA", (255, 0, 0, 7), (0, 255, 0, 8)), 0.5, 0)) == [
        (0, 7),
        (255, 8),
    ]


@pytest.mark.parametrize(
    ("channel", "expected"),
    [("G", (100, 50)), ("red", (10, 50)), ("Blue", (200, 50)), ("A", 50), ("luminance", (84, 50))],
)
def test_a_channel_is_named_by_a_word_or_a_letter(channel, expected):
    assert pixels(adjusting.extract_channel(row("RGBA", (10, 100, 200, 50)), channel)) == [expected]


def test_an_unknown_channel_is_refused():
    with pytest.raises(FlowqError, match="Choose one of: red, green"):
        adjusting.extract_channel(dot(), "cyan")


@pytest.mark.parametrize(("number", "opacity"), list(enumerate([10, 100, 200, 50, 84])))
def test_merge_takes_opacity_from_a_channel_of_an_image_of_any_size(number, opacity):
    merged = adjusting.merge_alpha(row("L", 1, 2), row("RGBA", (10, 100, 200, 50)), number)
    assert pixels(merged) == [(1, 1, 1, opacity), (2, 2, 2, opacity)] and merged.metadata["prompt"] == "a fox"


def test_grey_keeps_transparency_and_no_rgb_profile():
    profile = PIL.ImageCms.ImageCmsProfile(PIL.ImageCms.createProfile("sRGB")).tobytes()
    grey = adjusting.to_grayscale(
        Image.from_pil(PIL.Image.new("RGBA", (1, 1), (10, 100, 200, 50)), icc_profile=profile)
    )
    assert pixels(grey) == [(84, 50)] and "icc_profile" not in grey.to_pil().info


NODES = [
    adjusting.blur,
    adjusting.gaussian_blur,
    adjusting.unsharp_mask,
    adjusting.to_grayscale,
    adjusting.to_black_and_white,
    lambda image: adjusting.extract_channel(image, "G"),
    lambda image: adjusting.brightness_contrast(image, 0.1, 1.5, image),
    lambda image: adjusting.merge_alpha(image, image, 4),
]


@pytest.mark.parametrize("node", NODES)
def test_a_palette_and_sixteen_bits_give_what_their_plain_pixels_do(node):
    levels = random.Random(0).choices(range(256), k=12)
    assert pixels(node(row("I;16", *(level * 257 for level in levels)))) == pixels(node(row("L", *levels)))
    colours = [(level, 255 - level, 7, 255 * bool(place)) for place, level in enumerate(levels)]
    indexed = PIL.Image.frombytes("P", (12, 1), bytes(range(12)))
    indexed.putpalette([level for colour in colours for level in colour[:3]])
    assert pixels(node(Image.from_pil(indexed, transparency=0))) == pixels(node(row("RGBA", *colours)))
