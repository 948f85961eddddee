from llm_stand_in import KEY, StandInLlm, lists

BIRDS = [f"a {bird} at dawn" for bird in ("heron", "wren", "swift", "puffin", "raven", "kingfisher")]


def test_an_image_is_drawn_for_each_prompt_that_the_model_writes(how_to, request):
    server = StandInLlm()
    request.addfinalizer(server.stop)
    server.on("six image prompts", lists(*BIRDS))
    page = how_to("language-model", replace={"http://127.0.0.1:8080/v1": server.url, "YOUR_KEY": KEY}, own_farm=True)

    *_, listed = page.run()

    made = page.lines("birds/manifest.jsonl")
    assert [line["prompt"] for line in made] == BIRDS
    assert all((page.folder / "birds" / line["file"]).parent.name == "images" for line in made)
    assert all(bird in listed.out for bird in BIRDS)
    assert [body["model"] for body in server.asked()] == ["qwen3:8b"]
