"""Masks and scans as programs save them from arrays."""

import numpy as np
import PIL.Image
import pytest

import flowq
from flowq.nodes.generation.sources import mask_for, opaque
from flowq.protocol.errors import PermanentError

SOURCE = PIL.Image.new("RGB", (2, 1))


@pytest.fixture
def saved(tmp_path):
    def image(levels, dtype, **options):
        PIL.Image.fromarray(np.array([levels], dtype)).save(
            path := tmp_path / ("m.tiff" if dtype == "int32" else "m.png"), **options
        )
        return flowq.Image.from_file(path)

    return image


@pytest.mark.parametrize(
    ("levels", "dtype", "meant"),
    [
        ([255, 0], "uint16", [255, 0]),
        ([255, 0], "int32", [255, 0]),
        ([65535, 257], "uint16", [255, 1]),
        ([1, 0], "int32", [255, 0]),
        ([1, 1], "uint8", [255, 255]),
        ([[1, 1, 1], [0, 0, 0]], "uint8", [255, 0]),
        ([0, 0], "uint8", [0, 0]),
        ([100, 0], "uint8", [100, 0]),
    ],
)
def test_a_mask_is_white_where_its_array_was_set(saved, levels, dtype, meant):
    assert list(mask_for(SOURCE, saved(levels, dtype)).tobytes()) == meant


@pytest.mark.parametrize("dtype", ["uint8", "uint16"])
def test_a_map_of_classes_is_refused_since_it_would_redraw_nothing(saved, dtype):
    with pytest.raises(PermanentError, match="nearly black, with 15 of 255"):
        mask_for(SOURCE, saved([15, 0], dtype))


def test_only_the_transparent_level_of_a_deep_scan_is_transparent(saved):
    assert opaque(saved([1000, 1001], "uint16", transparency=1000)).convert("L").tobytes() == bytes([255, 4])
