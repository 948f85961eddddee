import tomllib

from checkout import CHECKOUT


def test_datasets_and_webdataset_load_the_samples_with_their_captions_and_columns(how_to):
    page = how_to("captioned-dataset")
    _, loaded, streamed = page.run()
    assert loaded.out.splitlines() == ["6 | (128, 128) | a puffin on a cliff | puffin | 1"] * 2
    rows = [
        "a heron in the reeds, ink drawing | marsh",
        "an owl on a barn at dusk | farm",
        "a puffin on a cliff | coast",
    ]
    assert streamed.out.splitlines() == [f"(128, 128) | {row}" for row in rows for _ in range(2)]
    images = sorted((page.folder / "birds/images").glob("*.png"))
    assert [image.with_suffix(".txt").read_text() for image in images[::2]] == [row.split(" | ")[0] for row in rows]
    assert len(images) == 6 and len(list((page.folder / "birds/sheets").iterdir())) == 1
    assert len({line["seed"] for line in page.lines("birds/manifest.jsonl") if "seed" in line}) == 6


def test_the_extra_that_the_page_installs_brings_pyarrow():
    extras = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
    assert any(requirement.startswith("pyarrow") for requirement in extras["parquet"])
