import re
from pathlib import PurePosixPath

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from flowq.output.collisions import check_names
from flowq.output.paths import safe_path
from flowq.output.patterns import read_pattern
from flowq.protocol.errors import FlowqError

SETTINGS = {
    "row": 12, "n": 3, "seed": 8, "guidance": 7.0, "width": 640, "height": 480, "pipeline.eta": 0.25,
    "model": "/models/sdxl_base.safetensors", "lora": ["/loras/ink.safetensors:0.8", "clay.safetensors"],
    "prompt": "a heron in the reeds", "negative_prompt": "blur",
}  # fmt: skip
COLUMNS = {
    "sku": "AB-1.5",
    "id": "7",
    "seed": "5",
    "model": "Golf",
    "Shelf no": 4,
    "meta": {"tag": "x"},
    "dc:title": "T",
}


@pytest.mark.parametrize(
    ("pattern", "name"),
    [
        ("{sku}/{n:04}", "AB-1.5/0003"),
        ("{id:03}-{row:05d}", "007-00012"),
        ("{seed}-{columns.seed}", "8-5"),
        ("{model}-{columns.model}", "sdxl_base-Golf"),
        ("{lora}", "ink_0.8+clay"),
        ("{guidance}-{cfg:.1f}-{pipeline.eta}-{size}", "7-7.0-0.25-640x480"),
        ("{prompt:.8}_{negative}", "a heron_blur"),
        ("{Shelf no}{meta.tag}{dc:title}{{x}}", "4xT{x}"),
    ],
)
def test_a_pattern_takes_columns_and_settings(pattern, name):
    assert read_pattern(pattern).fill(SETTINGS, COLUMNS) == name


@pytest.mark.parametrize(
    "pattern",
    [
        "",
        "{sku",
        "a}",
        "{}",
        "{n:>9999999}",
        "../{sku}",
        "/{sku}",
        "a//b",
        "a/",
        ".{n}",
        "a\\b",
        "C:x",
        "{n}.png",
        "a/" * 6 + "b",
    ],
)
def test_a_bad_pattern_is_refused(pattern):
    with pytest.raises(FlowqError, match="--name"):
        read_pattern(pattern)


AWKWARD = st.sampled_from(
    ["..", ".", "../../x", "/etc/x", "C:\\x", "con", "NUL.a", "a. ", "\0", "\ud800", "猫" * 300, ""]
)


@settings(max_examples=150, deadline=None)
@given(AWKWARD | st.text(), AWKWARD | st.text())
def test_no_value_leads_outside_the_folder_or_makes_a_name_that_a_system_refuses(first, second):
    name = read_pattern("{a}/{b}").fill({}, {"a": first, "b": second})
    assert len(PurePosixPath(name).parts) == 2 and safe_path(name) == name
    for part in name.split("/"):
        assert 0 < len(part.encode()) <= 180 and not re.search(r'^[. ]|[. ]$|[\0-\x1f\\:*?"<>|]', part)
        assert part.partition(".")[0].lower() not in ("con", "nul")


def check(pattern, *skus, each=1):
    images = (({"row": row, "n": n}, {"sku": sku}) for row, sku in enumerate(skus, 1) for n in range(each))
    return check_names(read_pattern(pattern), images)


@pytest.mark.parametrize(
    ("skus", "words"),
    [
        (["a", "b", "a"], 'row 1 and row 3 would both be "a"'),
        (["Ab", "aB"], "macOS or Windows"),
        (["caf\u00e9", "cafe\u0301"], "macOS or Windows"),
        (["a\u200db", "ab"], "macOS or Windows"),
        (["a/b", "a:b"], 'both be "a_b"'),
        (["a", " "], "first in row 2"),
    ],
)
def test_two_images_cannot_have_one_name_on_any_file_system(skus, words):
    with pytest.raises(FlowqError, match=words):
        check("{sku}", *skus)


def test_a_refusal_names_the_field_that_would_help():
    with pytest.raises(FlowqError, match=r"2 names are shared.*such as \{n\}"):
        check("{sku}", "a", "b", each=2)
    with pytest.raises(FlowqError, match=r"no image has a value for \{skus\}.*sku"):
        check("{skus}-{row}", "a")


def test_long_names_that_differ_only_at_the_end_stay_apart_and_the_change_is_noted():
    (note,) = check("{sku}", "x" * 300 + "a", "x" * 300 + "b", "short")
    assert note.startswith("2 of the names had to change")
    assert check("{sku}/{n}", "a", "a.png", each=2) == []


def test_a_folder_cannot_take_the_name_of_a_layouts_file():
    with pytest.raises(FlowqError, match="folder of row 2"):
        check("{sku}/{n}", "a", "Metadata.jsonl")
