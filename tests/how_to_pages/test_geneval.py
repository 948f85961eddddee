import json

import PIL.Image


def test_each_prompt_has_a_numbered_folder_with_its_own_line_and_its_samples(how_to):
    page = how_to("geneval")
    page.run()
    rows = list(map(json.loads, (page.folder / "evaluation_metadata.jsonl").read_text().splitlines()))
    folders = sorted((page.folder / "geneval/images").iterdir())
    assert [folder.name for folder in folders] == ["00000", "00001", "00002"]
    for folder, row in zip(folders, rows, strict=True):
        assert json.loads((folder / "metadata.jsonl").read_text()) == row
        samples = sorted((folder / "samples").iterdir())
        assert [sample.name for sample in samples] == ["0000.png", "0001.png", "0002.png", "0003.png"]
        for seed, sample in enumerate(samples):
            with PIL.Image.open(sample) as image:
                drawn = json.loads(image.info["flowq"])["inputs"]
            assert (drawn["prompt"], drawn["seed"]) == (row["prompt"], seed)
    assert "Warning" not in page.output
