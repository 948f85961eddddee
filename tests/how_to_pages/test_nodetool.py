def test_a_hosted_generator_runs_on_the_given_model_with_the_given_parameter(how_to):
    page = how_to("nodetool")
    page.run()
    drawn, poster = sorted(page.lines("poster/manifest.jsonl"), key=lambda line: line["node"])
    assert (drawn["model"], drawn["width"], drawn["height"]) == ("procedural", 256, 384)
    assert drawn["prompt"] == poster["prompt"] == "a fox in the snow" and drawn["sha256"] != poster["sha256"]
    [result] = page.lines("poster/outputs.jsonl")
    assert result["name"] == "poster" and (page.folder / "poster" / result["value"]["file"]).is_file()
