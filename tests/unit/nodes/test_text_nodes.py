import pytest

from flowq import PermanentError
from flowq.nodes.control import booleans
from flowq.nodes.text import strings


@pytest.mark.parametrize(
    ("template", "expected"),
    [
        ("{{ subject }}, {subject}, {{subject}}", "a red fox, a red fox, a red fox"),
        ("{{ subject|upper }} {{ subject | title }} {{ subject|capitalize }}", "A RED FOX A Red Fox A red fox"),
        ("{{ subject|truncate(5)|upper }} {{ subject|truncate(9) }}", "A RED... a red fox"),
        ("{{ absent|default('ink | oil') }} {{ nothing|default(none) }} {{ zero|default(1) }}", "ink | oil none 0"),
        ("{flag} {nothing} {whole} {tags} {art style}", 'true  7 ["é", 1] ukiyo-e'),
        ("{{masterpiece}}, {red|blue} hair, {} {{ {subject}", "{{masterpiece}}, {red|blue} hair, {} {{ a red fox"),
        ("{sly}", r"{subject} \1 {{ 1 + 1 }}"),
    ],
)
def test_a_prompt_fills_its_variables_and_leaves_other_braces(template, expected):
    variables = {"subject": "a red fox", "nothing": None, "zero": 0, "flag": True, "whole": 7.0, "tags": ["é", 1]}
    variables |= {"art style": "ukiyo-e", "sly": r"{subject} \1 {{ 1 + 1 }}"}
    assert strings.prompt(template, **variables) == expected


@pytest.mark.parametrize("template", ["{{ subject|shout }}", "{{ subject|truncate(many) }}", "{{ subject|upper( }}"])
def test_a_prompt_with_a_bad_filter_fails_instead_of_reaching_the_model(template):
    with pytest.raises(PermanentError, match=r"unknown filter|needs a number"):
        strings.prompt(template, subject="fox")


def test_a_template_takes_a_dict_of_values_and_its_own_inputs_win():
    assert strings.template("{{ a }} {{ b }}", {"a": 1, "b": 2}, b=3) == "1 3"


def test_concat_flattens_lists_and_keeps_its_inputs_in_order():
    assert strings.concat("a", ["b", 1], z="c", y=None, x="d") == "ab1cd"


def test_split_and_join_undo_each_other():
    assert strings.split("a,,007") == ["a", "", "007"]
    assert strings.join(strings.split("a; b", "; "), "; ") == "a; b"
    assert strings.split("ab", "") == ["a", "b"]


def test_replace_takes_either_name_for_the_new_text_and_no_patterns():
    assert strings.replace("a.b.", ".", new="-") == strings.replace("a.b.", ".", new_value="-") == "a-b-"
    assert strings.replace("ab", "", "-") == "ab"


@pytest.mark.parametrize(
    "build",
    [
        lambda long: strings.replace(long, "x", long),
        lambda long: strings.join([""] * 1000, long),
        lambda long: strings.concat([long] * 1000),
        lambda long: strings.prompt("{x}" * 1000, x=long),
    ],
)
def test_no_text_node_fills_the_coordinators_memory(build):
    with pytest.raises(PermanentError, match="100,000,000 characters"):
        build("x" * 1_000_000)


def test_compare_orders_like_values_and_explains_unlike_ones():
    results = [booleans.compare(2, 2.0, comparison) for comparison in ("==", "!=", "<", "<=", ">", ">=")]
    assert results == [True, False, False, True, False, True]
    assert booleans.compare(1, True, "!=")
    assert booleans.compare({"a": [1], "b": 2}, {"b": 2, "a": [1]})
    with pytest.raises(PermanentError, match="'5' < 7 has no answer"):
        booleans.compare("5", 7, "<")


@pytest.mark.parametrize(
    ("operation", "table"), [("and", "0001"), ("or", "0111"), ("xor", "0110"), ("nand", "1110"), ("nor", "1000")]
)
def test_each_logical_operator_has_its_truth_table(operation, table):
    results = [booleans.logical_operator(a, b, operation) for a in (False, True) for b in (False, True)]
    assert results == [bit == "1" for bit in table]


def test_the_small_boolean_nodes_answer_their_questions():
    assert [booleans.negation(True), booleans.is_none(0), booleans.is_none(None)] == [False, False, True]
    assert [booleans.is_in([1], [[1.0]]), booleans.is_in(True, [1])] == [True, False]
    assert [booleans.every([]), booleans.every([True, False]), booleans.some([True, False])] == [True, False, True]
    assert [booleans.conditional_switch(condition, "yes", "no") for condition in (True, False)] == ["yes", "no"]
