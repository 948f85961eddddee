"""Values between nodes: what travels, as what, and how an annotation brings it back."""

import datetime
import enum
import uuid
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import PIL.Image
import pydantic
import pytest

import flowq
from flowq.protocol.values import pack, unpack
from flowq.sdk.conversion import from_plain, to_plain
from flowq.sdk.schemas import converter_for, schema_of
from flowq.testing.runtime import MemoryBlobs
from simulator import simulate
from small_nodes import echo


class Tone(enum.StrEnum):
    WARM = "warm"


@dataclass
class Swatch:
    tone: Tone
    size: tuple[int, int]


class Shot(pydantic.BaseModel, extra="allow"):
    step_count: int = pydantic.Field(alias="steps")
    cfg: float = pydantic.Field(validation_alias=pydantic.AliasChoices("cfg", "guidance"))


class Seeds(pydantic.RootModel[list[int]]):
    pass


def travelled(value, annotation=object):
    blobs = MemoryBlobs()
    arrived = from_plain(unpack(pack(to_plain(value, blobs))), blobs)
    return (converter_for(annotation) or (lambda same: same))(arrived)


@pytest.mark.parametrize(
    ("value", "plain"),
    [
        (2**70, 2**70),
        ("\ud800", "\ud800"),
        (b"\0", b"\0"),
        ((1, 2), [1, 2]),
        ({1: None}, {1: None}),
        (Tone.WARM, "warm"),
        (Path("a/b"), "a/b"),
        (datetime.date(2020, 1, 2), "2020-01-02"),
        (uuid.UUID(int=0), "00000000-0000-0000-0000-000000000000"),
        (Swatch(Tone.WARM, (1, 2)), {"tone": "warm", "size": [1, 2]}),
        (Shot(steps=3, guidance=1.5, note="x"), {"steps": 3, "cfg": 1.5, "note": "x"}),
        (Seeds([1, 2]), [1, 2]),
    ],
    ids=lambda value: type(value).__name__,
)
def test_a_value_travels_as_plain_data_and_its_annotation_restores_it(value, plain):
    assert (travelled(value), type(travelled(value))) == (plain, type(plain))
    assert travelled(value, Path if isinstance(value, Path) else type(value)) == value


def circular():
    value = []
    value.append(value)
    return value


@pytest.mark.parametrize(
    ("value", "fault"),
    [
        ({"a": [object()]}, "A object cannot travel between nodes. Use text"),
        ({(1, 2): 3}, "Keys must be text or integers"),
        (circular(), "contains itself"),
    ],
)
def test_a_value_that_cannot_travel_fails_for_good(value, fault):
    with pytest.raises(flowq.PermanentError, match=fault):
        travelled(value)


RED = PIL.Image.new("RGB", (3, 2), "red")


def test_an_image_travels_by_reference_with_its_size_and_metadata():
    image, blobs = flowq.Image.from_pil(RED, metadata={"seed": 4}), MemoryBlobs()
    plain = to_plain({"nested": [image]}, blobs)
    assert image.to_bytes() not in pack(plain)
    [arrived] = from_plain(plain, blobs)["nested"]
    assert (arrived, arrived.width, arrived.height, arrived.metadata) == (image, 3, 2, {"seed": 4})
    assert arrived.to_pil().tobytes() == RED.tobytes()


@pytest.mark.parametrize(
    ("annotation", "wrap"),
    [
        (PIL.Image.Image, lambda image: image),
        (PIL.Image.Image | None, lambda image: image),
        (Annotated[PIL.Image.Image, "a mask"], lambda image: image),
        (list[PIL.Image.Image], lambda image: [image]),
        (dict[str, list[PIL.Image.Image]] | None, lambda image: {"a": [image]}),
    ],
)
def test_a_pillow_annotation_gets_pixels_however_it_is_nested(annotation, wrap):
    image = travelled(RED)
    assert travelled(wrap(RED), annotation) == wrap(image.to_pil())
    assert "'format': 'image'" in str(schema_of(annotation))


def test_an_image_in_a_mode_that_its_format_lacks_is_converted():
    assert flowq.Image.from_pil(RED.convert("RGBA"), "jpg", quality=50).format == "jpeg"
    assert flowq.Image.from_pil(RED.convert("CMYK")).to_pil().mode == "RGB"


@flowq.node("conversion.Grow")
def grow(numbers: list[int], spare=None):
    numbers.append(0)
    spare.append(0)
    return len(numbers) + len(spare)


def test_a_node_that_changes_its_input_changes_no_other_keys():
    flow = flowq.Workflow()
    shared = flow.add(echo, value=[1])
    flow.order(flow.each(range(3)), flow.add(grow, numbers=shared, spare=shared))
    assert simulate(flow).values("grow") == [4, 4, 4]


def test_an_untyped_edge_is_checked_on_arrival_and_a_wrong_item_fails_alone():
    flow = flowq.Workflow()
    flow.add(grow, numbers=flow.each([["1"], [1, "two"]]), spare=[])
    run = simulate(flow)
    assert run.values("grow") == [3]
    [(_, key, error)] = run.failures
    assert key == (1,)
    assert error.startswith('Input "numbers"[1]: Input should be a valid integer') and error.endswith("got 'two'.")
