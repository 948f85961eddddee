import PIL.Image


def test_each_sweep_gives_a_sheet_and_the_final_job_reuses_its_images(how_to):
    page = how_to("compare-settings")
    page.run()

    def drawn(folder):
        return [line for line in page.lines(f"{folder}/manifest.jsonl") if "prompt" in line]

    assert [(line["steps"], line["seed"]) for line in drawn("steps")] == [(10, 0), (20, 0), (40, 0)] * 2
    grid = [(guidance, steps) for guidance in (3, 6, 9) for steps in (10, 40)]
    assert [(line["guidance"], line["steps"]) for line in drawn("grid")] == grid * 2
    assert [(line["prompt"], line["seed"]) for line in drawn("looks")[:4]] == [
        (f"a lighthouse in a storm, {look}", seed) for look in ("ink drawing", "oil painting") for seed in (0, 1)
    ]
    assert (page.folder / "steps/images/sheet-000000-f000.png").exists()
    for folder, is_wide in (("steps", True), ("grid", False)):
        (sheet,) = (page.folder / folder).glob("images/sheet-*")
        with PIL.Image.open(sheet) as image:
            assert (image.width > image.height) == is_wide
    assert [line["worker"] is None for line in drawn("final")] == [True, True, False]
    assert "Warning" not in page.output
