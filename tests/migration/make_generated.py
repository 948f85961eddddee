"""Stores what `flowq generate` of a release leaves: its farm, its output folders, its commands and their files.

Run it with that release's checkout, its workers/ and its tests/ on PYTHONPATH. Never replace a released one.
"""

import json
import shlex
import sqlite3
import tarfile
import tempfile
from contextlib import closing
from pathlib import Path

import flowq
from comfyui_stand_in import comfyui, text_to_image
from farms import LiveFarm
from unit.test_tables import workbook


def _two_pictures():
    """Its second sampler has a save node of its own."""
    graph = text_to_image()
    chain = [
        key for kind in ("KSampler", "VAEDecode", "SaveImage") for key in graph if graph[key]["class_type"] == kind
    ]
    for key in chain:
        inputs = {
            name: [f"10{value[0]}", value[1]] if isinstance(value, list) and value[0] in chain else value
            for name, value in graph[key]["inputs"].items()
        }
        graph[f"10{key}"] = graph[key] | {"inputs": inputs}
    return graph


TABLES = {
    "shop.csv": "prompt,sku,seed\na harbour,A1,\na hill,B2,7\na heron,C3,\n",
    "lines.txt": "a harbour\na hill\n",
    "animals.jsonl": '{"animal": "fox", "colour": "red"}\n{"animal": "owl", "colour": "grey"}\n',
    "nested.json": '{"prompts": [{"prompt": "a tower", "steps": 4, "tag": 1}, {"prompt": "a boat", "tag": 2}]}',
    "styles.csv": "name,prompt,negative_prompt\nink,{prompt} in ink,colour\nnight,at night,\n",
    "flow.json": json.dumps(text_to_image()),
    "twin.json": json.dumps(_two_pictures()),
}
SMALL = "--model procedural --size 16"
COMMANDS = {
    "csv": f"shop.csv {SMALL} --no-cache",
    "sweep": f"lines.txt {SMALL} --seeds 2 --seed 3 --sweep guidance=2,4 --negative fog --sheet",
    "random": f"lines.txt {SMALL} --seed random --format jpeg",
    "template": f"animals.jsonl {SMALL} --template 'a {{colour}} {{animal}}' --styles styles.csv --sweep 'style=*'",
    "json": f"nested.json {SMALL}",
    "workbook": f"book.xlsx {SMALL}",
    "again": "--from out/csv/images/image-000000.png --seeds 2",
    "comfyui": "lines.txt --model comfyui:flow.json --steps 6",
    "twin": "lines.txt --model comfyui:twin.json",
}


def _anonymous(member):
    return member.replace(uid=0, gid=0, uname="", gname="", mtime=0, deep=False)


def main():
    target = Path(__file__).with_name(f"generated-{flowq.__version__}.tar.xz")
    commands = {job: [*shlex.split(text), "--job-id", job, "--out", f"out/{job}"] for job, text in COMMANDS.items()}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for file, text in (TABLES | {"commands.json": json.dumps(commands)}).items():
            (folder / file).write_text(text)
        (folder / "book.xlsx").write_bytes(workbook(Images=[["prompt", "sku"], ["a lake", 17.0], ["a pine", 18.0]]))
        farm = LiveFarm(folder)
        try:
            with comfyui() as server:
                farm.coordinator()
                farm.worker("--name", "host")
                farm.worker("--name", "front", "--comfyui", server.url, slots=0)
                for command in commands.values():
                    farm.flowq("generate", *command)
        finally:
            farm.close()
        with closing(sqlite3.connect(folder / "home/flowq.db", isolation_level=None)) as database:
            database.execute("UPDATE leader SET holder = 'gone', expires = 0")
            database.execute("VACUUM")
        with tarfile.open(target, "x:xz") as archive:
            for file in (*TABLES, "commands.json", "book.xlsx", "out", "home/flowq.db", "home/blobs"):
                archive.add(folder / file, file, filter=_anonymous)


if __name__ == "__main__":
    main()
