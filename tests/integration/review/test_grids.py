"""Which fields vary, and the grid that they make."""

import pytest

from flowq.protocol.errors import FlowqError
from flowq.protocol.review import ImageFilter
from flowq.protocol.review_views import GridRequest
from stored_images import add_assets, add_results, sweep


def grid(farm, job, only=None, **request):
    made = farm.review.grid(job, only or ImageFilter(), GridRequest(**request))
    cells = [[[asset["number"] for asset in cell["images"]] for cell in row] for row in made["cells"]]
    return made, (made["rows"]["fields"], made["columns"]["fields"]), cells


def test_a_sweeps_fields_say_what_varies_and_a_contact_sheet_makes_nothing_vary(stored, job_of):
    job = job_of()
    add_assets(stored, job, [*sweep(12), ([0], {"page": 1}, {"node": "sheet", "width": 9})])
    add_results(stored, job, [([0], 1), ([1], 2)])
    summary = stored.review.fields(job)
    fields = {field["name"]: field for field in summary["fields"]}
    assert summary["shown"] == ["model", "guidance", "score", "quality", "seed", "sku"]
    assert {name for name, field in fields.items() if not field["varies"]} >= {"steps", "width", "page"}
    kinds = {name: (fields[name]["kind"], fields[name]["numeric"]) for name in ("seed", "sku", "quality", "node")}
    assert list(kinds.values()) == [("setting", True), ("column", False), ("result", True), ("file", False)]
    assert [each["value"] for each in fields["seed"]["values"]] == ["", *(str(2**64 - n) for n in (3, 2, 1))]
    assert stored.review.values(job, "animal", ImageFilter(where=("model=flux",)), contains="O", offset=1, limit=1) == {
        "values": [{"value": "heron", "count": 2}],
        "distinct": 3,
    }


def test_a_grid_has_rows_down_and_sweeps_across_and_is_swapped_paged_and_filtered(stored, job_of):
    job = job_of()
    add_assets(stored, job, [*sweep(12), ([0], {"page": 1}, {"node": "sheet"})])
    made, axes, cells = grid(stored, job)
    assert (axes, made["total"]) == ((["row"], ["model", "guidance"]), 12)
    assert cells == [[[1], [2], [7], [8]], [[3], [4], [9], [10]], [[5], [6], [11], [12]]]
    assert made["columns"]["headings"][1] == {"values": ["sdxl", "7.5"], "prompt": None}
    assert made["rows"]["headings"][1]["prompt"].startswith("a heron number 2")
    assert grid(stored, job, rows=("model", "guidance"))[2] == list(map(list, zip(*cells, strict=True)))
    made, _, part = grid(stored, job, offset=2, column_offset=1, column_limit=2)
    assert (part, made["rows"]["total"], made["columns"]["offset"]) == ([[[6], [11]]], 3, 1)
    made, _, cells = grid(stored, job, ImageFilter(search="fox"), rows=("",), columns=("model",), per_cell=2)
    assert cells == [[[1, 2], [7, 8]]]
    assert grid(stored, job, rows=("sku",))[1] == (["sku"], ["model", "guidance"])
    with pytest.raises(FlowqError, match="on both axes"):
        grid(stored, job, rows=("guidance",), columns=("cfg",))


def test_a_grid_fills_as_its_job_runs_and_shows_marks(stored, job_of):
    job, images = job_of(status="running"), list(sweep(8))
    assert grid(stored, job)[2] == []
    add_assets(stored, job, images[:3])
    assert grid(stored, job)[2] == [[[1], [2]], [[3], []]]
    add_assets(stored, job, images[3:5])
    stored.review.mark(job, "picked", [5])
    made, _, cells = grid(stored, job)
    assert cells == [[[1], [2], [5]], [[3], [4], []]]
    assert made["cells"][0][2]["images"][0]["mark"] == "picked"


@pytest.mark.parametrize(
    ("images", "axes"),
    [
        ([{"row": row, "seed": seed} for row in (1, 2) for seed in (0, 1)], (["row"], ["seed"])),
        ([{"row": row, "seed": 10 * row + n} for row in (1, 2) for n in (0, 1)], (["row"], ["n"])),
        ([{"row": row, "prompt": f"{row} in {look}"} for row in (1, 2) for look in "ab"], (["row"], ["n"])),
        (
            [{"row": 1, "seed": seed, "steps": steps} for steps in (4, 8) for seed in (0, 1)],
            (["row", "seed"], ["steps"]),
        ),
        ([{"prompt": prompt, "model": model} for prompt in "ab" for model in "xy"], (["prompt"], ["model"])),
        ([{"source": source, "model": model} for source in "ab" for model in "xy"], (["source"], ["model"])),
        ([{"row": row} for row in (1, 2, 3, 4)], (["row"], [])),
    ],
)
def test_the_usual_axes_give_each_cell_one_image(stored, job_of, images, axes):
    made, chosen, _ = grid(stored, job_of(images))
    assert (chosen, [cell["count"] for row in made["cells"] for cell in row]) == (axes, [1] * 4)
