def test_the_node_passes_its_tests_and_its_images_have_their_tint_and_their_ancestors_prompt(how_to):
    page = how_to("write-a-node", own_farm=True)
    page.run()
    lines = page.lines("tinted/manifest.jsonl")
    drawn, tinted = ([line for line in lines if line["node"] == node] for node in ("texttoimage", "tint"))
    assert len(list((page.folder / "tinted/images").iterdir())) == 4
    assert [line["prompt"] for line in tinted] == ["a quiet bay", "a neon city"]
    assert [line["seed"] for line in tinted] == [line["seed"] for line in drawn]
    assert {line["tint"] for line in tinted} <= {"blue", "teal"}
    assert "tint" in (page.folder / "tinted/manifest.csv").read_text().splitlines()[0].split(",")
