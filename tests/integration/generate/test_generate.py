import json

import PIL.Image

from checkout import EXAMPLES
from farms import read_lines

DEMO = EXAMPLES / "prompts.csv"
PROCEDURAL = ("--model", "procedural")


def test_a_piped_table_becomes_images_that_can_each_be_made_again(shell):
    table = f'Prompt;Seed;CFG scale\n007;{2**64 - 2};7,5\n"a ""red""\nfox";;\n'
    options = ("--size", "32x24", "--seeds", 2, "--seed", 10, "--sheet", "--save-workflow", "saved/sweep.json")
    shell.flowq("generate", "-", *PROCEDURAL, *options, "--workers", 1, "--out", "out", input=table)
    manifest = read_lines(shell.folder / "out" / "manifest.jsonl")
    images = [line for line in manifest if line["node"] == "image"]
    assert [(line["row"], line["prompt"], line["seed"]) for line in images] == [
        (1, "007", 2**64 - 2),
        (1, "007", 2**64 - 1),
        (2, 'a "red"\nfox', 10),
        (2, 'a "red"\nfox', 11),
    ]
    assert [line["node"] for line in manifest].count("sheet") == 1
    with PIL.Image.open(shell.folder / "out" / images[1]["file"]) as picture:
        assert picture.size == (32, 24)
    shell.flowq("check", "saved/sweep.json")

    shell.flowq("generate", "--from", f"out/{images[1]['file']}", "--no-cache", "--workers", 1, "--out", "again")
    (again,) = read_lines(shell.folder / "again" / "manifest.jsonl")
    assert again["sha256"] == images[1]["sha256"]


def test_a_dry_run_counts_and_starts_nothing(shell):
    done = shell.flowq(
        "generate", DEMO, *PROCEDURAL, "--sweep", "steps=10..30:10", "--seed", "random", "--dry-run", "--json"
    )
    plan = json.loads(done.stdout)
    assert (plan["count"], plan["rows"]) == (36, 12)
    assert [(item["row"], item["steps"], item["seed"]) for item in plan["items"][2:4]] == [
        (1, 30, "random+0"),
        (2, 10, "random+0"),
    ]
    assert not list(shell.folder.iterdir())


def test_bad_cells_exit_with_2_before_a_farm_starts(shell):
    done = shell.flowq("generate", "-", *PROCEDURAL, input="prompt,steps\na,many\nb,0\n", status=2)
    assert 'row 1 (line 2), column "steps"' in done.stderr
    assert 'row 2 (line 3), column "steps"' in done.stderr
    assert not list(shell.folder.iterdir())


def test_saving_the_workflow_never_overwrites_the_table(shell):
    (table := shell.folder / "prompts.json").write_text('["a fox"]')
    done = shell.flowq("generate", table, *PROCEDURAL, "--save-workflow", "prompts.json", "--dry-run", status=2)
    assert "would overwrite" in done.stderr
    assert table.read_text() == '["a fox"]'
