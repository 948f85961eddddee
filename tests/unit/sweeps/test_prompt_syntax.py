"""Reading prompts, and what `flowq generate` makes of them before any model is loaded."""

import json
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import flowq
from comfyui_stand_in import text_to_image
from flowq.protocol.errors import FlowqError
from flowq.protocol.prompts import read_prompt, sign_of_syntax
from flowq.sweeps.building import build
from flowq.sweeps.options import SweepOptions
from flowq.sweeps.sweep import Sweep
from image_bench import Bench, distance
from simulator import simulate


@pytest.mark.parametrize(
    ("text", "sections"),
    [
        ("a (red:1.3) fox", [[("a ", 1), ("red", 1.3), (" fox", 1)]]),
        ("((red)) [fox]", [[("red", 1.21), (" ", 1), ("fox", 0.909091)]]),
        ("(a (b: .5 ) [c]:2)", [[("a ", 2), ("b", 1), (" ", 2), ("c", 1.818182)]]),
        ("(at 11:44:-1)", [[("at 11:44", -1)]]),
        (
            r"\(a\) \[b\] \{c|d\} \\(e) \AND \BREAK \<f:g>",
            [[("(a) [b] {c|d} \\", 1), ("e", 1.1), (" AND BREAK <f:g>", 1)]],
        ),
        ("smile :) a] (open", [[("smile :) a] ", 1), ("open", 1.1)]]),
        ("BREAK a\nBREAK BREAK (b BREAK c:2)", [[("a", 1)], [("b", 2)], [("c", 2)]]),
        ("BREAKFAST AND_ break, C:\\x, a|b, 16:9", [[("BREAKFAST AND_ break, C:\\x, a|b, 16:9", 1)]]),
        ("<lora:ink:0.8>", [[]]),
    ],
)
def test_brackets_weights_escapes_and_breaks_are_read_as_a1111_reads_them(text, sections):
    assert [list(section) for section in read_prompt(text).sections] == sections


def test_lora_tags_leave_the_text_and_a_repeated_one_adds_up():
    prompt = read_prompt("<lora:ink v2:0.5> a fox <lora:oil> <lora:ink v2:-0.25>")
    assert (prompt.text, prompt.loras) == ("a fox", (("ink v2", 0.25), ("oil", 1)))


@given(st.text(st.characters(exclude_characters="\\()[]{<_AB")))
def test_a_text_without_syntax_comes_back_to_the_letter(text):
    prompt = read_prompt(text)
    assert (prompt.text, prompt.has_weights, prompt.has_breaks, sign_of_syntax(text)) == (text, False, False, None)


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("a [cat:dog:0.5]", r"Prompt editing.*\[cat:dog:0.5\]"),
        ("[(cat:1.2)::10]", "Prompt editing"),
        ("[cat|dog]", r"Alternation.*\[cat\|dog\]"),
        ("a cat AND a dog", "AND is not supported"),
        ("a {red|blue} car", r"choice.*\{red\|blue\}"),
        ("a __colours/warm__ car", "wildcard.*__colours/warm__"),
        ("<hypernet:x:1>", "<hypernet:"),
        ("<lora:ink:1:0.5>", "separate weights"),
        ("<lora:ink:0,8>", "not a number"),
        ("<lora:ink:nan>", "not a number"),
        ("<lora:ink:0.8 a fox", "not whole"),
        ("(red:1.2.3)", "not a number"),
        ("(red:1300)", "the most is 100"),
        ("(" * 100_000, "1,000 pairs"),
    ],
    ids=lambda value: value[:20],
)
def test_what_is_not_supported_is_refused_by_name(text, named):
    with pytest.raises(FlowqError, match=named):
        read_prompt(text)


@pytest.fixture
def sweep(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("ink", "a/oil", "a/twin", "b/twin", "../secret"):
        (file := tmp_path / "loras" / f"{name}.safetensors").parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(b"weights")
    (tmp_path / "loras/link.safetensors").symlink_to(tmp_path / "secret.safetensors")

    def make(*rows, syntax="a1111", model="procedural", settings=(), **options):
        lines = (json.dumps({"prompt": row} if isinstance(row, str) else row) + "\n" for row in rows)
        (table := tmp_path / "table.jsonl").write_text("".join(lines))
        settings = {"size": "16x16", **({"syntax": syntax} if syntax else {}), **dict(settings)}
        return Sweep(SweepOptions(table=table, models=(model,), settings=settings, **options))

    return make


def loras_of(sweep):
    images = simulate(build(sweep)).values("image")
    return [[Path(lora).name for lora in image.metadata.get("lora", [])] for image in images]


def test_tags_are_stacked_after_the_flags_loras_wherever_they_come_from(sweep, tmp_path):
    (styles := tmp_path / "styles.csv").write_text("name,prompt,negative_prompt\nOil,<lora:oil:0.3>,\n")
    rows = (
        "a fox <lora:ink:0.8> <lora:b/twin>",
        "a sea",
        {"prompt": "an owl", "style": "Oil", "lora": ["loras/ink.safetensors"]},
    )
    made = sweep(*rows, lora_dir=Path("loras"), styles=styles, settings={"lora": '["secret.safetensors:2"]'})
    assert loras_of(made) == [
        ["secret.safetensors:2.0", "ink.safetensors:0.8", "twin.safetensors:1.0"],
        ["secret.safetensors:2.0"],
        ["ink.safetensors:1.0", "oil.safetensors:0.3"],
    ]


@pytest.mark.parametrize("folder", ["loras", "/only/on/the/workers"])
@pytest.mark.parametrize("name", ["../secret", "a/../../secret", "/etc/passwd", "./ink"])
def test_a_loras_name_cannot_lead_outside_its_folder(sweep, folder, name):
    with pytest.raises(FlowqError, match="not a name within --lora-dir"):
        sweep(f"<lora:{name}>", lora_dir=Path(folder))


@pytest.mark.parametrize(
    ("row", "options", "said"),
    [
        ("<lora:link>", {}, "link to no file in --lora-dir"),
        ("<lora:inky>", {}, 'no LoRA "inky". Did you mean "ink"'),
        ("<lora:twin>", {}, "a/twin.safetensors or b/twin.safetensors"),
        ("<lora:ink>", {"lora_dir": None}, "Give --lora-dir"),
        ("<lora:ink>", {"lora_dir": Path("lorsa")}, "is not a folder"),
        ("<lora:ink>", {"syntax": ""}, "Add --syntax a1111"),
        ("<lora:ink>", {"settings": {"lora": "loras/ink.safetensors:0.5"}}, "gives that file 0.5"),
        ({"prompt": "a fox", "negative": "<lora:ink>"}, {}, "row 2.*Move it to the prompt"),
        ({"prompt": "a fox", "negative": "[a|b]"}, {}, "row 2.*negative_prompt.*Alternation"),
        ("a fox", {"template": "{prompt} {x}", "sweeps": ("x=calm,__mood__",)}, "wildcard"),
    ],
)
def test_a_prompt_that_cannot_be_drawn_is_refused_before_the_job(sweep, row, options, said):
    with pytest.raises(FlowqError, match=said):
        sweep("a sea", row, **{"lora_dir": Path("loras")} | options)


def test_the_flag_is_suggested_for_syntax_and_not_for_prose(sweep, tmp_path):
    assert sweep("animals (cows, sheep) at 11:44", "a wide shot (16:9)", syntax="").notes == []
    (note,) = sweep("a sea", "a (red:1.3) fox", "b BREAK c", syntax="").notes
    assert note.startswith('Row 2 has "(red:1.3)"') and "--syntax a1111" in note
    assert "--syntax a1111" in sweep("a sea", syntax="", settings={"negative_prompt": "((blur))"}).notes[0]


def test_slips_and_options_without_effect_are_warned_of(sweep):
    notes = "\n".join(sweep("a sea", "a (red fox", "red:1.3) fox", lora_dir=Path("loras")).notes)
    assert "In row 2, the bracket of '(red fox' is never closed" in notes and "1 more row has" in notes
    assert "--lora-dir has no effect" in notes and "Any weights and BREAKs are removed" in notes


def test_comfyui_refuses_the_flag_and_is_not_offered_it(sweep, tmp_path):
    (tmp_path / "graph.json").write_text(json.dumps(text_to_image()))
    assert sweep("a (red:1.3) fox", model="comfyui:graph.json", syntax="").notes == []
    with pytest.raises(FlowqError, match='"syntax" does not apply to the comfyui engine'):
        sweep("a (red:1.3) fox", model="comfyui:graph.json")


def test_a_syntax_column_holds_for_its_own_row_unless_it_means_something_else(sweep):
    mixed = sweep({"prompt": "(a) fox", "syntax": "a1111"}, "[a|b] fox", syntax="")
    images = [image.metadata for image in simulate(build(mixed)).values("image")]
    assert [(image["prompt"], image.get("syntax")) for image in images] == [("(a) fox", "a1111"), ("[a|b] fox", None)]
    assert sweep({"prompt": "a fox", "syntax": "noun phrase"}, syntax="").survey.unused == ["syntax"]


def test_an_engine_without_weights_gets_the_words_alone_and_the_record_keeps_the_prompt():
    bench, fox = Bench(), {"model": "procedural", "seed": 1, "width": 32, "height": 32}
    written = bench.draw(prompt="a (red:1.3) BREAK fox", syntax="a1111", **fox)
    assert distance(written, bench.draw(prompt="a red fox", **fox)) == 0
    assert written.metadata["prompt"] == "a (red:1.3) BREAK fox"
    assert [note.split()[1] for note in written.metadata["notes"]] == ["weights", "BREAKs"]


@pytest.mark.parametrize(
    ("inputs", "said"),
    [
        ({"prompt": "<lora:ink>"}, 'none of the files in "lora"'),
        ({"prompt": "a AND b"}, "AND"),
        ({"syntax": "x"}, "a1111"),
    ],
)
def test_a_generator_fails_the_item_whose_prompt_it_cannot_follow(inputs, said):
    with pytest.raises(flowq.PermanentError, match=said):
        Bench().draw(**{"model": "procedural", "syntax": "a1111"} | inputs)
