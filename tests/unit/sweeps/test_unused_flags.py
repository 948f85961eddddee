"""A flag has an effect, or is named in a warning."""

import PIL.Image
import PIL.PngImagePlugin
import pytest


@pytest.fixture
def a1111_image(tmp_path):
    info = PIL.PngImagePlugin.PngInfo()
    info.add_text("parameters", "a heron\nSteps: 12, CFG scale: 5, Seed: 9, Size: 16x16, Model: ink")
    PIL.Image.new("RGB", (16, 16)).save(tmp_path / "heron.png", pnginfo=info)


def test_a_misspelt_column_to_ignore_is_warned_of(generate):
    table = "prompt,Steps\na heron,3\n"
    assert 'there is no column "stesp". Did you mean' in generate("--ignore-column stesp", table).said
    assert "no effect" not in generate("--ignore-column steps", table).said


@pytest.mark.parametrize("rows", ["--from heron.png", "--prompt heron"])
@pytest.mark.parametrize("flag", ["--ignore-column seed", "--no-header", "--input-format csv", "--keep-quotes"])
def test_a_flag_for_tables_is_warned_of_once_where_there_is_no_table(generate, a1111_image, rows, flag):
    warnings = [line for line in generate(f"{rows} {flag}").said.splitlines() if flag.split()[0] in line]
    assert warnings == [f"{flag.split()[0]} has no effect, since with {rows.split()[0]} there is no table."]


@pytest.mark.parametrize("name", ["model", "Model", "checkpoint"])
def test_a_swept_model_replaces_a_record_s_however_the_sweep_names_it(generate, a1111_image, name):
    (item,) = generate(f"--from heron.png --sweep {name}=procedural", model="").preview["items"]
    assert (item["model"], item["seed"]) == ("procedural", 9)


@pytest.mark.parametrize(
    ("flags", "header", "cells", "remedy"),
    [
        ("--steps 9", "Num Steps", "3", "give --ignore-column 'Num Steps'"),
        ("--size 32", "width,height", "8,8", "give --ignore-column width --ignore-column height"),
        ("--size 32", "resolution", "8x8", "give --ignore-column resolution"),
        ("--negative fog", "neg", "rain", "give --ignore-column neg"),
        ("--seeds 2 --map count=shots", "shots", "3", "leave out that --map"),
    ],
)
def test_a_flag_that_every_row_overrides_is_warned_of_with_a_remedy_that_works(generate, flags, header, cells, remedy):
    table = f"prompt,{header}\na heron,{cells}\na wren,{cells}\n"
    overridden = generate(flags, table, size="")
    warning = f"{flags.split()[0]} has no effect, since every row has its own value. To use it for all rows, {remedy}"
    assert warning in overridden.said.splitlines()
    mended = generate(f"{flags} {remedy[5:]}" if "--ignore" in remedy else flags.partition(" --map")[0], table, size="")
    assert "no effect" not in mended.said and mended.preview["items"] != overridden.preview["items"]


@pytest.mark.parametrize(
    ("flags", "table"),
    [
        ("--steps 9", "prompt,steps\na heron,3\na wren,\n"),
        ("--size 32", "prompt,width\na heron,8\n"),
        ("--seed 5", "prompt,seed\na heron,3\na wren,-1\n"),
        ("--from heron.png --steps 9", None),
    ],
)
def test_a_flag_that_serves_some_row_is_not_warned_of(generate, a1111_image, flags, table):
    assert "no effect" not in generate(flags, table, size="").said
