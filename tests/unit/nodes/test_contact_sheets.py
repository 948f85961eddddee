import weakref

import PIL.Image
import PIL.ImageDraw
import PIL.ImageFont
import pytest

import flowq
from flowq.nodes.sheets import fonts, rendering
from flowq.nodes.sheets.layout import contact_sheet
from simulator import simulate


def cell(row, column=0):
    return {"row": row, "column": column, "row_label": f"prompt {row}", "column_label": f"setting {column}"}


def paged(cells, failing=(), labelled=True, shuffle=0, **options):
    """Each image is as wide as ten plus its position, which tells them apart."""
    workflow = flowq.Workflow()
    widths = [0 if position in failing else 10 + position for position in range(len(cells))]
    width, place = workflow.zip(widths, cells)
    image = workflow.add("nodetool.image.TextToImage", model="procedural", prompt="fox", width=width, height=8)
    pages = workflow.add("flowq.image.Pages", image=image, **({"cell": place} if labelled else {}), **options)["page"]
    workflow.output("page", pages)
    workflow.output("sheet", workflow.add("flowq.image.ContactSheet", page=pages))
    return simulate(workflow, shuffle=shuffle)


def layout(page):
    return [
        ["failed" if each["failed"] else each["image"] and each["image"].width - 10 for each in row]
        for row in page["cells"]
    ]


def flat(colour, **metadata):
    return flowq.Image.from_pil(PIL.Image.new("RGB", (200, 200), colour), metadata=metadata)


@pytest.fixture
def drawn(monkeypatch):
    pages, draw = [], rendering.draw_page
    monkeypatch.setattr(rendering, "draw_page", lambda page, *rest: pages.append(page) or draw(page, *rest))
    return pages


@pytest.mark.parametrize("shuffle", range(3))
def test_a_failed_image_keeps_its_cell_when_models_come_one_after_another(shuffle):
    cells = [cell(row, column) for column in range(2) for row in range(3)]
    simulation = paged(cells, failing={1}, shuffle=shuffle, columns=2, page_rows=2)
    first, second = simulation.values("page")
    assert (layout(first), layout(second)) == ([[0, 3], ["failed", 4]], [[2, 5]])
    assert (first["rows"], first["columns"]) == (["prompt 0", "prompt 1"], ["setting 0", "setting 1"])
    assert [sheet.metadata["page"] for sheet in simulation.values("sheet")] == [1, 2]
    assert len(simulation.failures) == 1


def test_a_wide_sweep_goes_on_across_pages():
    pages = paged([cell(0, column) for column in range(5)], columns=5, page_columns=3).values("page")
    assert [layout(page) for page in pages] == [[[0, 1, 2]], [[3, 4]]]
    assert pages[1]["columns"] == ["setting 3", "setting 4"]


@pytest.mark.parametrize(("labelled", "captions"), [(True, ["prompt 0", "prompt 1"]), (False, ["fox", "item 1"])])
def test_one_column_wraps_into_captioned_rows(labelled, captions):
    [page] = paged([cell(row) for row in range(3)], failing={1}, labelled=labelled, page_columns=2).values("page")
    assert layout(page) == [[0, "failed"], [2, None]]
    assert [each["caption"] for each in page["cells"][0]] == captions


def test_two_images_for_one_cell_are_an_error_not_a_loss():
    [(_, _, error)] = paged([cell(0), cell(0)]).failures
    assert "Two cells have row 0" in error


def test_cells_are_drawn_in_their_places_and_a_failed_one_is_marked():
    def shown(image=None):
        return {"image": image, "failed": image is None, "caption": None}

    cells = [[shown(flat("red")), shown()], [shown(flat("lime")), shown(flat("blue"))]]
    [sheet] = contact_sheet(page={"number": 1, "rows": ["a", "b"], "columns": ["c", "d"], "cells": cells})
    picture = sheet.to_pil()
    corners = [(picture.width - x, picture.height - y) for y in (260, 50) for x in (260, 50)]
    assert list(map(picture.getpixel, corners)) == [(255, 0, 0), (0x3D, 0x1E, 0x20), (0, 255, 0), (0, 0, 255)]


def test_a_list_is_laid_out_by_prompt_and_by_the_settings_that_vary(drawn):
    settings = [{"prompt": prompt, "seed": seed, "steps": 4} for seed in (0, 1) for prompt in "abc"]
    list(contact_sheet([flat("red", **each) for each in settings if each != settings[1]]))
    [page] = drawn
    assert (page["rows"], page["columns"]) == (["a", "c", "b"], ["seed 0", "seed 1"])
    assert [[bool(each["image"]) for each in row] for row in page["cells"]] == [
        [True, True],
        [True, True],
        [False, True],
    ]


def test_a_list_that_is_no_table_is_captioned_and_paged(drawn):
    images = [flat("red", prompt=f"p{number}", seed=number) for number in range(5)]
    sheets = list(contact_sheet(images, page_rows=2, page_columns=2, format="jpeg"))
    assert [sheet.format for sheet in sheets] == ["jpeg", "jpeg"]
    assert drawn[1]["cells"][0][0]["caption"] == "seed 4\np4"
    assert list(contact_sheet([])) == []


def test_one_full_size_image_is_held_at_a_time(monkeypatch):
    held, most, decode = [], [], rendering.decoded

    def watched(image):
        picture = decode(image)
        held.append(weakref.ref(picture))
        most.append(sum(each() is not None for each in held))
        return picture

    monkeypatch.setattr(rendering, "decoded", watched)
    list(contact_sheet([flat("red")] * 6))
    assert most == [1] * 6


def test_a_damaged_image_does_not_spoil_the_sheet():
    whole = flowq.Image.from_pil(PIL.Image.effect_noise((64, 64), 50)).to_bytes()
    [sheet] = contact_sheet([flowq.Image.from_bytes(whole[:200]), None, flat("red")])
    assert {(255, 0, 0), (0x3D, 0x1E, 0x20)} <= {colour for _, colour in sheet.to_pil().getcolors(10**6)}


@pytest.mark.parametrize(
    "label",
    ["一只猫" * 500, "قطة بيضاء", "🦊\u200d\0\ud83d\x1b", "e" + "\u0301" * 3000, "x" * 10**6, "\n\n"],
    ids=range(6),
)
def test_any_label_fits_its_space(label):
    text = fonts.LabelFont(14)
    lines = text.wrap(label, 100, 3)
    assert len(lines) <= 3
    assert all(text.width(line) <= 100 for line in lines)
    assert len(list(contact_sheet([flat("red", prompt=label)], title=label))) == 1


def test_a_script_that_the_first_font_lacks_is_drawn_in_one_that_has_it(monkeypatch):
    if not fonts.installed_with("ж"):
        pytest.skip("fontconfig knows no font with Cyrillic")
    monkeypatch.setattr(fonts, "_USUAL_FONTS", ())

    def ink(word):
        picture = PIL.Image.new("L", (60, 20))
        fonts.LabelFont(14).write(PIL.ImageDraw.Draw(picture), (0, 0), [word], "white")
        return picture.tobytes()

    assert ink("aжук") != ink("aкот")
