import csv
import re

DRAWN = r"(a fox|a (grey|white) heron|an otter) (by the sea|on a mountain ridge|in a flower garden), at (dawn|dusk)"


def test_each_image_has_its_own_choices_and_the_prompt_as_written(how_to):
    page = how_to("wildcards")
    _, counted = page.run()
    with (page.folder / "varied/manifest.csv").open(encoding="utf-8-sig", newline="") as file:
        lines = list(csv.DictReader(file))
    assert len(lines) == 12 and all(re.fullmatch(DRAWN, line["prompt"]) for line in lines)
    assert len({line["prompt"] for line in lines}) > 6
    assert {line["prompt_template"] for line in lines} == {"__animal__ __place__, at {dawn|dusk}"}
    assert "24 images: 24 prompts (the choices of 1 row) from --prompt." in counted.out
