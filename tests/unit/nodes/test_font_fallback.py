import shutil

import PIL.ImageFont
import pytest

from flowq import Workflow
from flowq.nodes.pixels import fonts
from simulator import simulate


@pytest.fixture
def only(monkeypatch):
    """Makes it seem that only the fonts whose names start so are installed."""
    real = fonts.installed
    if not real("DejaVuSerif-Bold"):
        pytest.skip("the DejaVu fonts are not installed")
    return lambda start: monkeypatch.setattr(fonts, "installed", lambda n: real(n) if n.startswith(start) else None)


@pytest.mark.parametrize(
    ("name", "weight", "used"),
    [
        ("Arial", "regular", "DejaVu Sans"),
        ("Arial", "700", "DejaVu Sans Bold"),
        ("arialbd.ttf", "", "DejaVu Sans Bold"),
        ("Times New Roman", "", "DejaVu Serif"),
        ("PlayfairDisplay-Bold", "", "DejaVu Serif Bold"),
        ("Microsoft Sans Serif", "", "DejaVu Sans"),
        ("Courier New", "", "DejaVu Sans Mono"),
        ("FiraCode-Bold", "", "DejaVu Sans Mono Bold"),
    ],
)
def test_a_missing_font_becomes_one_of_its_kind_and_weight(only, name, weight, used):
    only("DejaVu")
    chosen = fonts.font_for("Sale", name, 20, weight)
    assert " ".join(chosen.font.getname()).removesuffix(" Book") == used
    assert f'"{name}" is not installed on this worker, so {used} is used.' in chosen.warning


def test_an_italic_stays_italic_where_there_is_one(monkeypatch):
    font, asked = PIL.ImageFont.load_default(10), []
    monkeypatch.setattr(fonts, "installed", lambda name: asked.append(name) or (font if "Liberation" in name else None))
    fonts.font_for("Sale", "Georgia Bold Italic", 10)
    assert asked == ["Georgia Bold Italic", "LiberationSerif-BoldItalic"]


def test_an_installed_font_is_found_by_its_family_name_with_no_warning(only):
    font, warning = fonts.font_for("Sale", "DejaVu Serif", 20)
    assert (font.getname()[0], font.size, warning) == ("DejaVu Serif", 20, "")


@pytest.mark.skipif(not shutil.which("fc-list"), reason="fontconfig is not installed")
def test_a_script_is_written_in_a_font_that_has_it(only):
    only("nothing")
    assert "Pillow's own" in fonts.font_for("Sale", "Arial", 20).warning
    chosen = fonts.font_for("Sale שלום", "Arial", 20)
    assert fonts.has_character(chosen.font, "ש") and "boxes" not in chosen.warning
    assert fonts.has_character(fonts.font_for("שלום \U00016a70", "Arial", 20).font, "ש")


def test_characters_that_no_font_has_are_warned_of(only):
    chosen = fonts.font_for("Sale \U00016a70", "DejaVuSans", 20)
    assert chosen.font.path == fonts.installed("DejaVuSans").path and "come out as boxes" in chosen.warning


def test_a_job_is_warned_once_however_many_images_it_writes_on():
    workflow = Workflow()
    canvas = workflow.add("lib.pillow.draw.Background", width=60, height=20)
    workflow.add("lib.pillow.draw.RenderText", id="text", image=canvas, text=workflow.each(["a", "b"]), font="Absent")
    job = simulate(workflow)
    assert [image.to_pil().convert("L").getextrema()[0] < 128 for image in job.values("text")] == [True, True]
    [warning] = job.runtime.events
    assert warning["content"].startswith('The font "Absent" is not installed')
