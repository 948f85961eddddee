"""flowq's own manifests as tables."""

import json

from flowq.tables.source import TableOptions
from flowq.tables.table import Table
from table_files import brief, table


def test_a_csv_manifest_with_a_rows_own_columns_is_surveyed(tmp_path):
    (path := tmp_path / "manifest.csv").write_text(
        'file,node,key,index,sha256,worker,prompt,columns\na.png,image,0,0,ab,w,a fox,"{""sku"": 1}"\n'
    )
    table = Table.at(path, TableOptions())
    assert table.survey().rows == 1
    assert [(row["prompt"], row["columns"]) for row in table] == [("a fox", {"sku": 1})]


def test_a_manifest_gives_what_was_asked_for_each_generated_image():
    made = {"file": "images/a.jpg", "node": "image", "key": [0], "sha256": "0", "prompt": "a", "dtype": "float16"}
    lines = [
        made | {"model": "m", "control": "0" * 64, "files": {"control": "/c.png"}, "pipeline.eta": 0.5, "row": 7},
        made
        | {"model": "ink.safetensors", "width": 128, "steps": 4, "asked": {"model": "comfyui:f.json", "width": 64}},
        made | {"position": 1},
        made | {"made_from": "image"},
        made | {"strength": 0.5},
    ]
    opened = table("manifest.jsonl", "\n".join(map(json.dumps, lines)), skip_bad_rows=True)
    notes = " ".join(opened.survey().notes)
    assert brief(opened) == [
        ("a", {"model": "m", "control": "/c.png", "pipeline.eta": 0.5}),
        ("a", {"model": "comfyui:f.json", "width": 64}),
    ]
    assert opened.fixed == {"dtype": "float16", "format": "jpeg"}
    assert "passed over 2 lines" in notes and "whose path is not recorded" in notes
