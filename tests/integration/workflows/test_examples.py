import re
import shlex
import shutil

import PIL.Image
import PIL.ImageStat
import pytest

from checkout import EXAMPLES
from llm_stand_in import StandInLlm, lists

pytestmark = pytest.mark.slow

HARBOURS = ["a ferry under the moon", "cranes in sodium light", "a lantern on a pier"]
COMMANDS = re.findall(r"^flowq (run examples/(\w+)\.json.*)$", (EXAMPLES / "README.md").read_text(), re.MULTILINE)


@pytest.fixture(scope="module")
def farm(make_shared_farm):
    """A farm on which each command of the examples' README has run, in order and as written."""
    farm = make_shared_farm()
    pack = shutil.copytree(EXAMPLES, farm.folder / "examples") / "scoring.py"
    farm.coordinator(packs=[pack])
    farm.llm = StandInLlm(key="")
    farm.llm.on("Write 3 different prompts", lists(*HARBOURS))
    farm.worker("--llm", farm.llm.url, "--llm-requests=1", packs=[pack])
    for command, _ in COMMANDS:
        farm.flowq(*shlex.split(re.sub(r" --llm \S+", "", command)))  # On a farm, the worker names the server.
    farm.llm.stop()
    return farm


def values(farm, out, name):
    return {tuple(line["key"]): line["value"] for line in farm.lines(f"{out}/outputs.jsonl") if line["name"] == name}


def opened(farm, out, image):
    return PIL.Image.open(farm.folder / out / image["file"])


def test_the_readme_runs_every_workflow():
    assert {name for _, name in COMMANDS} == {path.stem for path in EXAMPLES.glob("*.json")}


def test_the_sweep_lays_out_each_subject_in_each_style(farm):
    drawn = [line for line in farm.lines("out/sweep/manifest.jsonl") if line["node"] == "draw"]
    assert [line["prompt"] for line in drawn] == [
        f"{subject}, {style}"
        for subject in ("a lighthouse at dusk", "a fox in the snow")
        for style in ("ink wash", "oil paint", "linocut")
    ]
    sheet = opened(farm, "out/sweep", values(farm, "out/sweep", "sheet")[()])
    assert sheet.size == (960, 640)
    for place, line in enumerate(drawn):
        left, top = place % 3 * 320, place // 3 * 320
        tile = opened(farm, "out/sweep", line).resize((320, 320), PIL.Image.Resampling.LANCZOS)
        assert sheet.crop((left, top + 28, left + 320, top + 320)).tobytes() == tile.crop((0, 28, 320, 320)).tobytes()


def test_best_of_keeps_each_prompts_highest_scoring_image(farm):
    drawn = {tuple(line["key"]): line for line in farm.lines("out/best/manifest.jsonl") if line["node"] == "draw"}
    scores = {key: PIL.ImageStat.Stat(opened(farm, "out/best", drawn[key]).convert("L")).stddev[0] for key in drawn}
    assert len(scores) == 9 and values(farm, "out/best", "scores") == scores
    winners = [max((key for key in scores if key[0] == prompt), key=scores.get) for prompt in range(3)]
    kept = {key: image["sha256"] for key, image in values(farm, "out/best", "best").items()}
    assert kept == {key: drawn[key]["sha256"] for key in winners}


def test_redraw_draws_each_prompt_until_its_image_passes_and_those_can_be_exported_alone(farm):
    lines = farm.lines("out/redraw/manifest.jsonl")
    finals = [line for line in lines if line["node"] == "final"]
    assert [line["file"] for line in finals] == [f"images/final-{prompt:06}.png" for prompt in range(4)]
    for final in finals:
        drawn = [line for line in lines if line["node"] == "draw" and line["key"][:1] == final["key"]]
        *earlier, last = (PIL.ImageStat.Stat(opened(farm, "out/redraw", line).convert("L")).stddev[0] for line in drawn)
        assert all(score < 42 for score in earlier) and last >= 42 and not final["limit_reached"]
        assert len({line["seed"] for line in drawn}) == len({line["sha256"] for line in drawn}) == final["passes"]
        assert (final["sha256"], final["seed"]) == (drawn[-1]["sha256"], drawn[-1]["seed"])
    assert {final["passes"] > 1 for final in finals} == {False, True}
    farm.flowq("export", "redraw", "--where", "limit_reached=false", "--out", "finals")
    assert [f"images/{path.name}" for path in sorted(farm.folder.glob("finals/images/*"))] == [
        f["file"] for f in finals
    ]


def test_the_folder_pipeline_gives_a_small_jpeg_named_after_each_photo(farm):
    sources = sorted((farm.folder / "out/sweep/images").iterdir())
    photos = list(values(farm, "out/folder", "photos").values())
    assert [photo["metadata"]["name"] for photo in photos] == [source.stem for source in sources]
    pictures = [opened(farm, "out/folder", photo) for photo in photos]
    assert {(picture.format, max(picture.size)) for picture in pictures} == {("JPEG", 256)}


def test_a_corrupt_photo_fails_alone_and_the_others_are_saved_upright(farm):
    (photos := farm.folder / "my photos").mkdir()
    exif = PIL.Image.Exif()
    exif[0x0112] = 6
    PIL.Image.new("RGB", (40, 20), "teal").save(photos / "Tall.JPG", exif=exif)
    (photos / "broken.png").write_bytes(b"not a picture")
    farm.flowq("run", "examples/folder.json", "--param=folder=my photos", "--param=size=20", "--out=mixed", status=1)
    [failure] = farm.lines("mixed/failures.jsonl")
    [photo] = values(farm, "mixed", "photos").values()
    assert failure["error"].startswith("my photos/broken.png is not an image")
    assert photo["file"].endswith("Tall.jpg") and opened(farm, "mixed", photo).size == (10, 20)


def test_a_theme_becomes_prompts_and_the_best_of_each_ones_four_images_is_enlarged(farm):
    [request] = farm.llm.asked("harbours at night")
    drawn = {tuple(line["key"]): line for line in farm.lines("out/theme/manifest.jsonl") if line["node"] == "draw"}
    assert [line["prompt"] for line in drawn.values()] == [prompt for prompt in HARBOURS for _ in range(4)]
    assert len({line["sha256"] for line in drawn.values()}) == 12 and request["max_tokens"] == 1024
    scores = values(farm, "out/theme", "scores")
    winners = [max((key for key in scores if key[0] == prompt), key=scores.get) for prompt in range(3)]
    best = values(farm, "out/theme", "best")
    assert list(best) == winners
    for key, image in best.items():
        enlarged = opened(farm, "out/theme", drawn[key]).resize((256, 256), PIL.Image.Resampling.LANCZOS)
        assert opened(farm, "out/theme", image).tobytes() == enlarged.tobytes()
        assert image["metadata"]["score"] == scores[key]
