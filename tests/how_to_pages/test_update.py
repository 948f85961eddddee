def test_three_edited_rows_of_a_thousand_cost_three(how_to, served):
    page = how_to("update")
    page.run()
    drawn = [event["properties"]["prompt"] for event in served.events("shop", "generation_complete") if event["worker"]]
    assert sorted(drawn[1000:]) == ["a city at night", "a desert at noon", "a pine forest"]
    listed = page.lines("shop/manifest.jsonl")
    assert [line["columns"]["sku"] for line in listed] == [f"S{number}" for number in range(11, 1001)]
    assert {f"images/{file.name}" for file in (page.folder / "shop/images").iterdir()} == {x["file"] for x in listed}
