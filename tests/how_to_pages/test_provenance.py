import json


def test_an_image_is_traced_to_its_row_and_seed_and_the_export_has_its_call(how_to):
    page = how_to("provenance")
    *_, details = page.run(until="--json")
    assert json.loads(details.out)["inputs"].items() >= {"prompt": "an owl at dusk", "seed": 1}.items()
    page.run()
    edges = json.loads((page.folder / "calls.json").read_text())["edges"]
    assert ("image@3", "request@3") in [(edge["source"], edge["target"]) for edge in edges]
