import csv


def test_columns_of_any_name_give_the_prompts_the_settings_and_the_file_names(how_to):
    page = how_to("spreadsheet")
    page.run()
    with (page.folder / "catalogue/manifest.csv").open(encoding="utf-8-sig", newline="") as file:
        lines = list(csv.DictReader(file))
    assert [(line["columns.Article"], line["prompt"], line["negative_prompt"]) for line in lines] == [
        *[("B-100", "a bicycle on a coast road, red frame", "people")] * 2,
        ("B-200", "a bicycle in a market square, green frame", "text, logos"),
        *[("B-300", "a bicycle in a pine forest, black frame", "")] * 3,
    ]
    assert {line["model"] for line in lines} == {"procedural"}
    assert all(line["file"].startswith(f"images/{line['columns.Article']}/{line['columns.Model']}-") for line in lines)
