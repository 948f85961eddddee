"""The engine of docs/how-to/add-an-engine.md, installed as pip would install it, but for one shell only."""

import os
import tomllib

from how_to import blocks_of, path_of

_FILES = {block.file: block.text for block in blocks_of(path_of("add-an-engine").read_text(encoding="utf-8"))}
CODE = _FILES["stripes/stripes.py"]


def install_stripes(shell, code=CODE):
    project = tomllib.loads(_FILES["stripes/pyproject.toml"])["project"]
    (record := shell.folder / "site/stripes-1.dist-info").mkdir(parents=True)
    (record.parent / "stripes.py").write_text(code)
    (record / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {project['name']}\nVersion: {project['version']}\n")
    [(group, entries)] = project["entry-points"].items()
    (record / "entry_points.txt").write_text(f"[{group}]\nstripes = {entries['stripes']}\n")
    shell.env["PYTHONPATH"] = os.pathsep.join(filter(None, [str(record.parent), shell.env.get("PYTHONPATH")]))
