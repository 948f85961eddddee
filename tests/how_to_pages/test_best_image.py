import PIL.Image
import PIL.ImageStat


def test_only_each_prompts_best_is_exported_and_a_loop_stops_at_the_first_good_image(how_to):
    page = how_to("best-image", own_farm=True)
    page.run()

    def contrast(folder, line):
        return PIL.ImageStat.Stat(PIL.Image.open(page.folder / folder / line["file"]).convert("L")).stddev[0]

    page.flowq("export", "best-of", "--where", "node=texttoimage", "--out", "tries")
    tries = [contrast("tries", line) for line in page.lines("tries/manifest.jsonl")]
    winners = page.lines("winners/manifest.jsonl")
    assert len(set(tries)) == 8
    assert [line["score"] for line in winners] == [max(tries[:4]), max(tries[4:])]
    assert [contrast("winners", line) for line in winners] == [line["score"] for line in winners]

    lines = page.lines("until-good/manifest.jsonl")
    finals = [line for line in lines if line["file"].startswith("images/output_final")]
    passes = [[line for line in lines if line["node"] == "texttoimage" and line["key"][0] == row] for row in (0, 1)]
    assert [line["sha256"] for line in finals] == [drawn[-1]["sha256"] for drawn in passes]
    assert max(map(len, passes)) > 1
    for drawn in passes:
        assert [contrast("until-good", line) >= 42 for line in drawn] == [False] * (len(drawn) - 1) + [True]
