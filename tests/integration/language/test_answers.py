"""What is read from a model's words, and what is refused whole."""

import pytest

from flowq.nodes.language import answers
from flowq.protocol.declared_outputs import declared_schemas
from flowq.sdk.language import BadAnswer


def fields(**declared):
    return {"type": "object", "properties": declared_schemas(declared)}


@pytest.mark.parametrize(
    "text",
    [
        '{"items": ["a fox", "an owl"]}',
        '["a fox", "an owl"]',
        'Here you are:\n```json\n{"prompts": ["a  fox\\n", "**an owl**", " "]}\n```\nEnjoy [both]!',
        'Sure: ["a fox", "an owl"]',
        '{"items": ["a\nfox", "an owl"], "count": 2}',
        "<LIST_ITEM>a fox</LIST_ITEM>\n<LIST_ITEM>an\nowl</LIST_ITEM>",
        "Two prompts:\n\n1. a fox\n\n2) **an owl**\n\nHave fun.",
        "- a fox\n- an owl",
    ],
)
def test_a_list_is_read_whatever_it_is_wrapped_in(text):
    assert answers.read_list(text) == ["a fox", "an owl"]


@pytest.mark.parametrize(
    "text",
    [
        '{"items": ["a fox", "an o',
        '{"items": ["a fox"], "more": ["an owl"',
        '{"items": ["a fox"]}\n{"items": ["an owl"]}',
        '["a fox"], "an owl"]',
        '{"items": ["a fox"], "also": ["an owl"]}',
        '{"items": ["a fox", {"prompt": "an owl"}]}',
        '{"items": ["a fox", null]}',
        '{"items": []}',
        '{"items": ["\\ud83e"]}',
        "<LIST_ITEM>a fox</LIST_ITEM><LIST_ITEM>an o",
        "1. **Fox**\nin the snow\n2. **Owl**\nat night",
        "1. Fox\n   - in the snow\n2. Owl\n   - at night",
        "1. Fox\n2. Owl\n   in a barn at night",
        "1. a fox\n3. an owl",
        "I cannot help with that.\nSorry.",
        pytest.param('{"items": ' + "[" * 100_000, id="deep"),
    ],
)
def test_no_part_of_a_broken_list_is_used(text):
    with pytest.raises(BadAnswer, match="It began: "):
        answers.read_list(text)


def test_fields_are_converted_only_where_that_is_certain():
    schema = fields(
        n="int", share="float", name="str", tags="list[str]", mood={"type": "enum", "values": ["Calm", "Wild"]},
        note={"type": "str", "optional": True}, rest="any",
    )  # fmt: skip
    text = '{"n": "7", "share": 1, "name": 1984, "tags": ["a"], "mood": "calm", "rest": {"a": [1]}, "extra": 0}'
    read = answers.read_object(text, schema)
    assert read == {"n": 7, "share": 1, "name": "1984", "tags": ["a"], "mood": "Calm", "note": None, "rest": {"a": [1]}}
    assert type(read["share"]) is float


@pytest.mark.parametrize(
    ("kind", "value"),
    [
        ("int", "7.5"), ("int", "true"), ("int", '"seven"'), ("int", "1e30"), ("float", "NaN"), ("float", "1e999"),
        ("bool", '"no"'), ("str", "null"), ("list[int]", '[1, "x"]'), ("any", "[Infinity]"), ("dict", "[]"),
    ],
)  # fmt: skip
def test_a_field_of_the_wrong_type_is_named(kind, value):
    with pytest.raises(BadAnswer, match='at "x'):
        answers.read_object(f'{{"x": {value}}}', fields(x=kind))


def test_one_incomplete_row_spoils_the_table():
    with pytest.raises(BadAnswer, match=r'lacks "age" at "rows\[1\]"'):
        answers.read_rows('{"rows": [{"name": "Ada", "age": 36}, {"name": "Bo"}]}', fields(name="str", age="int"))


def test_a_category_is_never_guessed_from_a_sentence():
    schema = fields(category={"type": "enum", "values": ["safe", "not safe"]})
    said = ['{"category": "not safe"}', "Not safe.", '"safe"']
    assert [answers.read_category(text, schema) for text in said] == ["not safe", "not safe", "safe"]
    for text in ("I would not call it safe", '{"category": "unsafe"}'):
        with pytest.raises(BadAnswer):
            answers.read_category(text, schema)
