import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from flowq import FlowqError, PermanentError
from flowq.nodes.control.expressions import compile_expression, compile_predicate

ROW = {"score": 0.7, "prompt": "A Red Fox", "tags": ["wild", "red"], "seed": 2**64 - 1, "note": None, "a b": 1}


@pytest.mark.parametrize(
    ("source", "item", "expected"),
    [
        ("item % 2 === 0", 4, True),
        ("item % 3", -4, -1),
        ("1 + 2 * 3 - 4 / 8", None, 6.5),
        ("10 - 3 - 2", None, 5),
        ("item === 1", True, False),
        ("item === 1", 1.0, True),
        ("item == '1'", 1, True),
        ("item == undefined", None, True),
        ("item === undefined", None, False),
        ("item !== null", 0, True),
        ("item + 1", "1", "11"),
        ("item * 2", "21", 42),
        ("item < '9'", "10", True),
        ("item < 9", "10", False),
        ("1 / item", 0, math.inf),
        ("typeof item", [], "object"),
        ("typeof item.absent", {}, "undefined"),
        ("item.score >= 0.5 && item.tags.includes('red')", ROW, True),
        ("item.prompt.toLowerCase().split(' ').slice(-1)[0]", ROW, "fox"),
        ("item['a b'] + item.tags.length", ROW, 3),
        ("item.note?.length ?? 'none'", ROW, "none"),
        ("item.note && item.note.length", ROW, None),
        ("item.seed === 18446744073709551615 && item.seed !== 18446744073709551614", ROW, True),
        ("item > 5 ? 'big' : item > 2 ? 'fair' : 'small'", 3, "fair"),
        ("Math.max(Math.round(-2.5), Math.floor(-3.5))", None, -2),
        ("'\\u00e9\\ud83e\\udd8a' === item", "é🦊", True),
    ],
)
def test_an_expression_means_what_it_does_in_javascript(source, item, expected):
    result = compile_expression(source)(item)
    assert (result, isinstance(result, bool)) == (expected, isinstance(expected, bool))


def test_empty_lists_are_true_and_nan_is_false_as_in_javascript():
    holds = compile_predicate("item")
    assert [holds(item) for item in ([], {}, "0", math.nan, "", 0, None)] == [True] * 3 + [False] * 4


def test_a_list_of_a_thousand_seeds_fits_in_an_expression():
    seeds = list(range(4_000_000_000, 4_000_001_000))
    assert compile_predicate(f"{seeds}.includes(item)")(seeds[-1])


@pytest.mark.parametrize(
    ("source", "remedy"),
    [
        ("item = 1", "character 6.*Use ==="),
        ("item > 1 and item < 5", "Use &&"),
        ("item === None", "Use null"),
        ("score > 1", "item.score"),
        ("item => item > 1", "the condition alone"),
        ("item.includes('a", "never closed"),
        ("item >", "ends too soon"),
        ("", "ends too soon"),
        ("item.constructor('return 1')", "no method constructor"),
        ("__import__('os')", "no function __import__"),
        ("Math.random()", "no function Math.random"),
        ("(" * 5000 + "1" + ")" * 5000, "nests more than 32"),
        ("1+" * 10_000 + "1", "limit is 20,000"),
    ],
    ids=lambda value: value[:30],
)
def test_a_bad_expression_is_refused_with_what_to_write_instead(source, remedy):
    with pytest.raises(FlowqError, match=remedy):
        compile_expression(source)


def test_python_attributes_are_out_of_reach():
    assert compile_expression("typeof item.__class__ + typeof item['upper']")("x") == "undefined" * 2


def test_an_item_that_lacks_a_field_fails_with_its_name():
    with pytest.raises(PermanentError, match='cannot read "length" of null'):
        compile_predicate("item.note.length > 0")(ROW)


def test_an_expression_cannot_build_text_without_bound():
    with pytest.raises(PermanentError, match="100,000,000 characters"):
        compile_expression(f"String([{'item,' * 200}])")("x" * 1_000_000)


ATOMS = st.sampled_from(["item", "0", "-1", "2.5", "1e308", "9" * 400, "NaN", "null", "''", "'7'", "[]", "[item]"])
OPERATORS = st.sampled_from(["+", "-", "*", "/", "%", "<", "==", "===", "&&", "??"])
FORMS = st.sampled_from(
    ["!{}", "({})?.[{}]", "({}).slice({})", "({}).includes({})", "({}).split({})", "Math.round({})", "Math.min({}, {})"]
)
SOURCES = st.recursive(
    ATOMS,
    lambda inner: st.builds("({} {} {})".format, inner, OPERATORS, inner) | st.builds(str.format, FORMS, inner, inner),
    max_leaves=8,
)
ITEMS = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=3) | st.binary(max_size=2),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.text(max_size=1), inner, max_size=2),
    max_leaves=3,
)


@settings(derandomize=True, max_examples=100, deadline=None, database=None)
@given(SOURCES, ITEMS)
def test_any_item_gives_an_answer_or_an_explained_failure(source, item):
    try:
        assert compile_predicate(source)(item) in (True, False)
    except PermanentError as error:
        assert str(error).startswith("Expression `")
