"""A flag that says how to read a table has an effect, or is named in a warning."""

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
