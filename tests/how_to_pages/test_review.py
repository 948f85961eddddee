import zipfile


def test_two_rejected_images_cost_three_drawings_and_the_picks_can_be_made_again(how_to, served):
    page = how_to("review")
    page.run(until="flowq mark range rejected")
    assert len(list((page.folder / "range/images").iterdir())) == 10
    page.run()
    assert [event["key"] for event in served.events("range", "generation_complete")[12:]] in (
        [[5], [11], [5]],
        [[11], [5], [5]],
    )
    picks = {line["file"]: line["sha256"] for line in page.lines("range-picked/manifest.jsonl")}
    assert list(picks) == ["images/mug-0.png", "images/lamp-1.png", "images/rug-3.png"]
    assert len(page.lines("range/manifest.jsonl")) == len(list((page.folder / "range/images").iterdir())) == 12
    assert zipfile.ZipFile(page.folder / "picks.zip").namelist() == [*picks, "manifest.jsonl", "manifest.csv"]
    assert [line["sha256"] for line in page.lines("picks-again/manifest.jsonl")] == list(picks.values())
