"""Plain files that resemble a richer format stay plain, and what is left open is said."""

import io

import pytest

from flowq.protocol.errors import FlowqError
from flowq.protocol.schedulers import comfyui_sampler, scheduler_named
from flowq.tables.table import Table

HERON, WREN = "a heron in reeds", "a wren on a gate"


def read(name, text):
    table = Table(name, lambda: io.BytesIO(text.encode()))
    notes = " ".join(table.survey().notes)
    return [(row["prompt"], row["settings"]) if row["settings"] else row["prompt"] for row in table], notes


@pytest.mark.parametrize(
    "line",
    [
        "a heron --w 1024 --h 768 --s 2500 --testp",
        "a heron --w 1024 --h 768 --seed 5 --hd",
        'a terminal that shows "git log --n 5" in green',
        "Negative: a strip of film held to the light",
        "Steps: 3, then: a door",
    ],
)
def test_one_odd_prompt_does_not_change_how_a_list_is_read(line):
    lines = [HERON, "#sunset over the sea", line, WREN]
    assert read("a.txt", "\n".join(lines))[0] == lines


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.csv", f"index,key,file,worker,caption,position\n1,a,a.jpg,al,{HERON},left\n2,b,b.png,al,{WREN},right"),
        ("a.csv", f"index,sha256,file,key,prompt,position\n1,a,a.jpg,x,{HERON},0\n2,b,b.png,y,{WREN},1"),
        ("a.csv", f"text,prompt_style\n{HERON},in the style of ink\n{WREN},in the style of oil"),
        ("a.csv", f"description,care\n{HERON},{'wash it by hand ' * 9}\n{WREN},{'dry it flat ' * 9}"),
    ],
)
def test_a_good_table_is_read_whole_and_without_a_word(name, text):
    assert read(name, text) == ([HERON, WREN], "")


def test_quotes_inside_prompts_and_a_blank_after_a_quoted_cell_draw_no_note():
    assert not read("a.txt", '"OPEN" above "SHUT"\n"A" and "B"')[1]
    assert not read("a.csv", f'prompt,kind\n"{HERON}, ink", birds')[1]


@pytest.mark.parametrize(
    ("name", "text", "note"),
    [
        ("a.csv", f"description,original_prompt\n{HERON},{WREN}", '"description" and "original_prompt" could both'),
        ("a.csv", f'description,template\n{HERON},"{WREN}, ink, dawn, mist, soft light"', '"template" could both'),
        ("a.csv", f"prompt\n1. {HERON}\n2. {WREN}", "numbers or bullets"),
        ("a.txt", f"{HERON}; {WREN}; A canoe on a lake", "3 parts between semicolons"),
        ("a.txt", f"{HERON}\nNegative prompt: blurry\n{WREN}\na gull", "lines 2-4 are one negative prompt"),
    ],
)
def test_a_file_that_could_mean_more_runs_with_a_note(name, text, note):
    assert note in read(name, text)[1]


def test_a_prompt_with_a_size_in_its_words_is_no_line_of_settings():
    rows, _ = read("a.txt", f"{HERON}\nposter: a shoe, size: 42\nSteps: 20, Seed: 4")
    assert rows == [(f"{HERON}\nposter: a shoe, size: 42", {"steps": 20, "seed": 4})]


def test_a_negative_prompt_above_all_prompts_is_refused_with_its_flag():
    with pytest.raises(FlowqError, match=r"no prompt comes before.*--negative"):
        read("a.txt", f"Negative prompt: blurry\n\n{HERON}\n{WREN}")


def test_a_schedule_that_changes_nothing_may_follow_a_sampler_for_either_engine():
    names = ("euler normal", "euler_ancestral normal", "DPM++ 2M Uniform", "ddim ddim_uniform", "euler beta", "normal")
    assert list(map(scheduler_named, names)) == ["Euler", "Euler a", "DPM++ 2M", None, None, None]
    assert comfyui_sampler("euler normal", "simple") == ("euler", "normal")
