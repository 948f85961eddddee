import re
from collections import Counter

import httpx

# Fewer images than a reader needs in order to press Ctrl-C in time, and no port that is in use here.
SMALLER = {"--seeds 100": "--seeds 12", "400 image files": "48 image files", "flowq up\n": "flowq up --port 0\n"}


def test_the_lesson_ends_with_three_picks_and_leaves_nothing_running(how_to):
    page = how_to("tutorial", replace=SMALLER, own_farm=True)
    (page.folder / "examples").unlink()

    def manifest(folder):
        return {line["file"].removeprefix("images/"): line for line in page.lines(f"{folder}/manifest.jsonl")}

    page.run(until="ls first")
    drawn = manifest("first")
    assert list(drawn) == [f"{name}-{n}.png" for name in ("bay", "city", "forest") for n in range(4)]
    assert (drawn["forest-0.png"]["height"], page.lines("first/failures.jsonl")) == (768, [])
    assert not page.processes()

    page.run(until="Job long, run 2")
    assert Counter(line["worker"] is None for line in manifest("long").values()) == {True: 16, False: 32}

    page.run(until="flowq up")
    url = re.search(r"Dashboard: (\S+)", page.background[-1].output)[1]
    token = {"Authorization": f"Bearer {(page.folder / '.flowq/token').read_text().strip()}"}
    with httpx.Client(base_url=url, headers=token, trust_env=False, timeout=60) as http:
        assert "<html" in http.get("/").text
        assert http.get("/api/jobs/first").json()["status"] == "completed"

    before = manifest("first")
    page.run()
    after = manifest("first")
    assert {name for name in before if before[name]["seed"] != after[name]["seed"]} == {"city-1.png", "desert-3.png"}
    picks = sorted((page.folder / "first-picked/images").iterdir())
    assert (
        [pick.name for pick in picks] == list(manifest("first-picked")) == ["bay-0.png", "city-1.png", "forest-2.png"]
    )
    assert all(pick.read_bytes() == (page.folder / "first/images" / pick.name).read_bytes() for pick in picks)
    assert page.background[-1].interrupt() == 0
    assert not page.processes()
