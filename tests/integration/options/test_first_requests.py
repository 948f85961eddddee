"""A new server's first requests may all come at once."""

import io
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import PIL.Image
import pytest

import flowq
from served_farm import ServedFarm

from .conftest import PACK

_HALF_IMPORTED = """
import enum, sys, types
from flowq.sdk.conversion import to_plain
from flowq.sdk.registry import LocalDescriptors
from flowq.sdk.packs import load_packs

load_packs()
for name in ("PIL.Image", "numpy"):
    sys.modules[name] = types.ModuleType(name)
assert "nodetool.image.TextToImage" in {**LocalDescriptors()}
assert to_plain(enum.Enum("Colour", "red").red, None) == 1
"""


def test_nodes_are_described_and_values_converted_while_another_thread_is_importing_pillow():
    done = subprocess.run([sys.executable, "-c", _HALF_IMPORTED], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.fixture
def farm(tmp_path):
    """Of its own, since its server must have had no request yet."""
    with closing(ServedFarm(tmp_path, packs=[PACK], LATE_IMPORTS=str(tmp_path / "late-imports"))) as farm:
        yield farm.serve(slots=1)


def test_requests_find_everything_loaded(farm):
    (farm.root / "table.csv").write_bytes("prompt\ncaf\xe9 cr\xe8me\n".encode("cp1252"))
    PIL.Image.new("RGB", (40, 40)).save(farm.root / "photo.jpg")
    PIL.Image.new("RGB", (40, 40)).save(png := io.BytesIO(), "PNG")
    workflows = [flowq.Workflow() for _ in range(4)]
    workflows[0].add("flowq.table.Rows", table="table.csv", encoding="cp1252")
    workflows[1].add("nodetool.constant.Image", value="photo.jpg")
    workflows[2].add("nodetool.text.FormatText", template="{% if true %}yes{% endif %}")
    workflows[3].add("lib.pillow.draw.Background", color="teal", width=8, height=8)
    with ThreadPoolExecutor(4) as pool:
        jobs = list(pool.map(farm.send, workflows))
    blob = farm.http.post("/api/blobs", content=png.getvalue()).raise_for_status().json()
    farm.http.get(f"/api/blobs/{blob['sha256']}/thumbnail").raise_for_status()
    assert [farm.wait(job["id"]).status for job in jobs] == ["completed"] * 4
    late = file.read_text().split() if (file := farm.folder / "late-imports").exists() else []
    assert [name for name in late if name.partition(".")[0] in ("flowq", "PIL", "jinja2", "charset_normalizer")] == []
