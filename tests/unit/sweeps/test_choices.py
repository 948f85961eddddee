import json
import warnings
from collections import Counter

import pytest

from comfyui_stand_in import text_to_image
from flowq.nodes.generation.choices.resolving import Resolver
from flowq.nodes.generation.choices.trees import Chance, count, text_of
from flowq.nodes.generation.metadata import read_record
from flowq.protocol.errors import FlowqError

LISTS = {
    "place": ["a bay", "a {low|high} hill", "__town__"],
    "town": ["Oslo", "Rome"],
    "summer/hat": ["a straw hat"],
    "winter/hat": ["a fur hat", "a hood"],
    "hat": ["a ${colour:plain} hat"],
}
A1111 = "--syntax a1111 --wildcards cards"


def every(text):
    tree = Resolver(LISTS.__getitem__, True).tree(text)
    return [text_of(tree, index, Chance(b"")) for index in range(count(tree))]


def drawn(text, times):
    tree = Resolver(LISTS.__getitem__, False).tree(text)
    return Counter(text_of(tree, None, Chance(str(seed).encode())) for seed in range(times))


@pytest.fixture(autouse=True)
def cards(write):
    for name, lines in LISTS.items():
        write(f"cards/{name}.txt", "\n".join(lines))


@pytest.mark.parametrize(
    "text",
    [
        "a {red|blue} kite over __place__",
        "{a|{b|c} d|} {1|2}",
        "{2$$a|b|c}",
        "{1-2$$ and $$a|{b|c}|d}",
        "{2$$__town__}",
        "{3::a|0.5::b}",
        "${c={red|blue}}${c} and ${c}",
        "__hat(colour=red)__ __hat__",
    ],
)
def test_every_prompt_is_one_that_dynamic_prompts_makes(text):
    with warnings.catch_warnings(action="ignore"):
        from dynamicprompts.generators import CombinatorialPromptGenerator
        from dynamicprompts.wildcards import WildcardManager

        theirs = list(CombinatorialPromptGenerator(WildcardManager(root_map={"": [LISTS]})).generate(text))
    assert sorted(every(text)) == sorted(theirs)
    assert drawn(text, 400).keys() == set(theirs)


def test_the_first_choice_varies_slowest():
    assert every("{a|b}{1|{2|3}}") == ["a1", "a2", "a3", "b1", "b2", "b3"]


def test_a_variable_keeps_one_value_and_can_name_a_wildcard():
    assert every("${c=!{red|blue}}${c} ${c}") == ["red red", "blue blue"]
    text = "${s=!{summer|winter}}${s}: __${s}/hat__"
    assert every(text) == ["summer: a straw hat", "winter: a fur hat", "winter: a hood"]
    assert 400 < drawn(text, 1000)["summer: a straw hat"] < 600


def test_weights_decide_how_often():
    assert 850 < drawn("{9::a|b}", 1000)["a"] < 950 and 700 < drawn("{|||b}", 1000)[""] < 800


def test_what_the_library_would_drop_or_stop_at_stays_text():
    text = r"#1 fan, http://x, $5, 50% /* {#ff0|a//b 9% $2|\{c\|d\}} */ \{e|f\} \__g__ ^__^ {"
    assert every(text) == [
        text.replace(r"{#ff0|a//b 9% $2|\{c\|d\}}", it) for it in ("#ff0", "a//b 9% $2", r"\{c\|d\}")
    ]


def test_the_formula_of_a_random_choice_never_changes(generate):
    command = generate(f"--prompt '{{a|b|c|d}} __town__ {{2$$x|y|z}}' {A1111} --seeds 3")
    assert command.each("prompt") == ["b Rome z,x", "a Oslo x,y", "d Oslo y,z"]


def test_choices_follow_the_seed_and_the_row_and_not_the_sweep(generate):
    digits = "{0|1|2|3|4|5|6|7|8|9}" * 6
    command = generate(f"{A1111} --seeds 2 --sweep steps=1,2 --seed random", f"prompt\n{digits}\n{digits}\n")
    prompts = command.each("prompt", seed=4)
    assert prompts[:2] == prompts[2:4] and prompts[4:6] == prompts[6:] and len(set(prompts)) == 4
    assert prompts == command.each("prompt", seed=4, shuffle=9) != command.each("prompt", seed=5)
    assert command.preview["items"][0]["prompt"] == digits


def test_an_image_records_both_prompts_and_is_made_again_without_the_wildcards(generate, write, tmp_path):
    (image,) = generate(f"--prompt '(a:1.2) __town__' --negative '{{fog|fog}}' {A1111}").images()
    expected = {"negative_prompt": "fog", "prompt_template": "(a:1.2) __town__", "negative_template": "{fog|fog}"}
    for record in (image.metadata, read_record(image.to_bytes())):
        assert record["prompt"] in ("(a:1.2) Oslo", "(a:1.2) Rome") and record.items() >= expected.items()
    write("made.png", image.to_bytes())
    assert generate("--from made.png", model=None, size=None).images() == [image]
    assert generate("--from made.png --negative rain").each("written") == [None]


def test_all_expands_the_template_the_style_and_the_negative(generate, write):
    write("styles.csv", "name,prompt,negative_prompt\nPlain,,\nInk,{pen|brush},{fog|rain}\n")
    flags = f"{A1111} --expand all --template '{{prompt}} {{a|b}}' --styles styles.csv --sweep style=Plain,Ink"
    command = generate(f"{flags} --name {{n}}", "prompt\nfox\n")
    made = [(it["prompt"], it["negative_prompt"]) for it in command.inputs()]
    inked = [(f"fox {a}, {b}", c) for a in "ab" for b in ("pen", "brush") for c in ("fog", "rain")]
    assert sorted(made) == sorted([("fox a", ""), ("fox b", ""), *inked])
    assert [labels["n"] for labels in command.each("labels")] == list(range(10))


def test_a_tilde_leaves_a_choice_to_chance_and_expansions_are_a_sheets_rows(generate):
    command = generate(f"--prompt '{{a|b}} __~place__' {A1111} --expand all --seeds 2 --sheet")
    assert [image.metadata["prompt"][0] for image in command.images()] == list("aabb")
    assert "4 images: 2 prompts (the choices of 1 row) x 2 seeds" in command.said


def test_an_explosion_is_counted_and_not_made(generate, write):
    write("cards/many.txt", "\n".join(map(str, range(1000))))
    assert generate(f"--prompt '__many__ __many__' {A1111} --expand all").preview["count"] == 1_000_000
    with pytest.raises(FlowqError, match=r"would make 2,000,000,000,002 images.*Row 2 alone"):
        generate(f"{A1111} --expand all --seeds 2", "prompt\na\n" + "__many__ " * 4)


def test_every_lora_that_a_choice_could_name_is_found_before_the_job(generate, write):
    write("cards/inks.txt", "pen\nbrush\n")
    write("cards/looks.txt", "plain\n{dry|wet <lora:wash:0.5>}\n")
    flags = f"--prompt '__inks__ __looks__ <lora:__inks__:{{0.4|1}}>' {A1111} --lora-dir loras --seed random --seeds 40"
    for name in ("pen", "brush", "wash"):
        write("loras/other.txt", "")
        with pytest.raises(FlowqError, match=f'has no LoRA "({name}|wash)"'):
            generate(flags)
        write(f"loras/{name}.safetensors", "")
    for inputs in generate(flags).inputs(seed=8):
        tags = [f"<lora:{it['id'].rpartition('/')[2].partition('.')[0]}:{it['weight']:g}>" for it in inputs["lora"]]
        assert inputs["prompt"].count("<lora") == len(tags) and all(tag in inputs["prompt"] for tag in tags)


def test_wildcard_files_are_read_as_people_save_them(generate, write):
    write("cards/bom.txt", "\ufeffa\r\n\r\n# note\r\nb # why\r\n#ff0 x #2\r\na\r\n".replace("\n#ff0 x", "\nx"))
    write("cards/wide.txt", "é\n".encode("utf-16"))
    write("cards/deep/er/found.txt", "c")
    write("cards/set.yaml", "pets:\n  small: [no, 007, {text: d, weight: 2}, '3::e']\n")
    write("cards/list.json", '["f", 1.50]')
    flags = f"{A1111} --expand all --prompt __bom__ --prompt __wide__ --prompt __found__ --prompt __pets/*__"
    assert generate(f"{flags} --prompt __list__").each("prompt") == [
        "a", "b", "x #2", "é", "c", "no", "007", "d", "e", "f", "1.50"
    ]  # fmt: skip


def test_an_engine_without_weights_gets_the_choices_and_the_rest_as_written(generate, write):
    write("graph.json", json.dumps(text_to_image()))
    flags = r"--prompt '({a|b}:1.2) \{c\}' --syntax a1111 --expand all --model comfyui:graph.json"
    command = generate(flags)
    assert [(it["prompt"], it["syntax"]) for it in command.inputs()][1:3] == [
        (r"(b:1.2) \{c\}", "a1111"),
        ("(a:1.2) {c}", ""),
    ]
    assert 'Weights and BREAK go to "comfyui:graph.json" as written' in command.said
    with pytest.raises(FlowqError, match="cannot act on"):
        generate("--prompt '{a|<lora:ink:1>}' --syntax a1111", model="comfyui:graph.json")


@pytest.mark.parametrize("text", ["a {red|blue} kite", "over __places__", "a heron <lora:inkwash:0.8>, (reeds:1.3)"])
def test_without_the_flag_syntax_is_text_and_the_flag_is_named(generate, text):
    command = generate(f"--prompt '{text}'")
    assert command.each("prompt") == [text] and "give --syntax a1111" in command.said


def test_a_choice_of_one_is_pointed_out(generate):
    assert "'{colour}' is a choice of one" in generate("--prompt 'a {colour} fox' --syntax a1111").said


@pytest.mark.parametrize(
    ("prompt", "lines", "reason"),
    [
        ("{a|__twon__}", "", r'row 1: In "prompt": cards has no wildcard __twon__. Did you mean "town"'),
        ("__x__", "fine\n__gone__", "In __x__: cards has no wildcard __gone__"),
        ("__x__", "# nothing\n", "is empty"),
        ("__x__", "a\n{b|__x__}", "leads back to itself: __x__ > __x__"),
        ("__x__", b"caf\xe9", "x.txt is not UTF-8"),
        ("__x__", "fine\n[a:b:0.5]", "Prompt editing is not supported"),
        ("__x__ " * 200, "y" * 600, "over 100,000 characters"),
        ("__a/../../table__", "", "has no wildcard"),
        ("{a|b", "", "is never closed"),
        ("{0::a|0::b}", "", "leave nothing to draw"),
        ("${c}", "", "has no value"),
        ("{@a|b}", "", "Cycling"),
        ("{!a|b}", "", "Give --expand all"),
        ("%{a ...$$b}", "", "Wrapping"),
        ("{a|" * 300 + "}" * 300, "", "nested too deeply"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_fault_in_any_option_is_refused_before_the_job(generate, write, prompt, lines, reason):
    write("cards/x.txt", lines)
    with pytest.raises(FlowqError, match=reason):
        generate(f"--prompt '{prompt}' {A1111}")


@pytest.mark.parametrize(
    ("flags", "reason"),
    [
        ("--syntax a1111", "Give --wildcards DIR"),
        ("--wildcards cards", "Add --syntax a1111"),
        ("--expand all", "Add --syntax a1111"),
        ("--syntax a1111 --wildcards nowhere", "is not a folder"),
    ],
)
def test_the_flags_need_each_other(generate, flags, reason):
    with pytest.raises(FlowqError, match=reason):
        generate(f"--prompt __town__ {flags}")


def test_a_template_can_hold_choices_variables_and_literal_braces(generate):
    template = r"${c=!{a {prompt}|b}}$\{c} $\{c} \{d}"
    command = generate(f"--prompt fox --template '{template}' --syntax a1111 --expand all")
    assert command.each("prompt") == [r"a fox a fox \{d}", r"b b \{d}"]


def test_weights_and_choices_each_get_their_note(generate):
    said = generate("", 'prompt\n"a heron <lora:ink:0.8>, (reeds:1.3)"\na {red|blue} kite over __places__\n').said
    assert 'Row 1 has "<lora:ink:0.8>"' in said and 'Row 2 has "{red|blue}"' in said


def test_a_bad_wildcard_is_read_once_however_many_rows_name_it():
    asked = []

    def lines_of(name):
        asked.append(name)
        raise FlowqError("It is missing.")

    resolver = Resolver(lines_of, False)
    for row in range(3):
        with pytest.raises(FlowqError, match="It is missing"):
            resolver.tree(f"row {row} __x__")
    assert asked == ["x"]
