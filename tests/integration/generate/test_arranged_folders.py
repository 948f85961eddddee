"""`--name`, `--layout` and the user's own edits, through the real commands."""

import csv
import uuid

import PIL.Image
import pytest

from commands import Terminal


class Shop(Terminal):
    def __init__(self, folder, farm, remote=False):
        super().__init__(folder, farm, remote)
        self.id = f"job-{uuid.uuid4().hex[:8]}"

    def generate(self, skus, *options, status=0):
        rows = "".join(f"=a shoe {sku} of {self.id},{sku}\n" for sku in skus)
        (self.folder / "table.csv").write_text(f"prompt,sku\n{rows}")
        fixed = ("table.csv", "--model", "procedural", "--size", 16, "--job-id", self.id, "--out", "out")
        return self.flowq("generate", *fixed, *options, status=status)


@pytest.fixture
def shop(tmp_path, served):
    return Shop(tmp_path, served)


def test_files_are_named_by_their_rows_and_a_shared_name_is_refused_before_the_job_exists(shop):
    assert "macOS or Windows" in shop.generate(["a", "A"], "--name", "{sku}", status=2)
    assert "Leave out --name" in shop.generate(["a"], "--name", "{sku}", "--layout", "geneval", status=2)
    assert not (shop.folder / "out").exists() and "no job" in shop.flowq("status", shop.id, status=2)
    assert "2 of the names had to change" in shop.generate(["a", "../b"], "--seeds", 2, "--name", "{sku}/{n:02}")
    files = ["images/a/00.png", "images/a/01.png", "images/_._b/00.png", "images/_._b/01.png"]
    assert [line["file"] for line in shop.manifest("out")] == files and shop.files("out").keys() == set(files)
    assert "image@1 " in shop.flowq("chain", shop.id, "out/images/a/01.png")
    assert "Give its folder too" in shop.flowq("chain", shop.id, "01.png", status=2)


@pytest.mark.parametrize("remote", [False, True])
def test_a_detached_job_remembers_its_layout_until_an_export_chooses_another(tmp_path, served, remote, monkeypatch):
    monkeypatch.setattr("flowq.cli.watching._COPIES_WORTH_FREEING", 1)
    shop = Shop(tmp_path, served, remote)
    shop.generate(["a"], "--layout", "captions", "--detach")
    assert "stored twice" in shop.flowq("watch", shop.id) or not remote
    shop.flowq("export", shop.id, "--out", "copy")
    captioned = {"images/image-000000.png", "images/image-000000.txt"}
    assert shop.files("out").keys() == shop.files("copy").keys() == captioned
    shop.flowq("export", shop.id, "--layout", "geneval")
    shop.flowq("resume", shop.id)
    assert shop.files("out").keys() == {"images/00000/metadata.jsonl", "images/00000/samples/0000.png"}
    assert "image@0" in shop.flowq("chain", shop.id, "out/images/00000/samples/0000.png")
    shop.generate(["a"], "--layout", "none", "--detach")
    shop.flowq("watch", shop.id)
    assert shop.files("out").keys() == {"images/image-000000.png"}


def test_a_retouched_image_outlasts_a_resume_and_follows_its_row_through_an_update(shop):
    shop.generate("abc", "--layout", "captions")
    (shop.folder / "out/images/image-000001.png").write_bytes(b"retouched")
    assert "kept 1 file that was changed" in shop.flowq("resume", shop.id)
    shop.generate("bd", "--update", "--name", "{sku}")
    files = shop.files("out")
    assert files.keys() == {f"images/{sku}.{extension}" for sku in "bd" for extension in ("png", "txt")}
    assert (files["images/b.png"], files["images/b.txt"]) == (b"retouched", f"=a shoe b of {shop.id}".encode())


@pytest.mark.parametrize("source", [False, True])
def test_either_manifest_tells_a_sweeps_images_apart_and_makes_them_again(shop, source):
    PIL.Image.new("RGB", (16, 16), "teal").save(shop.folder / "photo.png")
    swept = ["--map", "image=sku", "--sweep", "strength=0.3,0.6"] if source else ["--sweep", "steps=3,4"]
    shop.generate(["photo.png"], *swept, "--format", "webp", "--negative", "-blur", "--seed", 2**63 + 1, "--sheet")
    made = [line for line in shop.manifest("out") if line["node"] == "image"]
    with (shop.folder / "out/manifest.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = [row for row in csv.DictReader(file) if row["node"] == "image"]
    assert len({row["strength" if source else "steps"] for row in rows}) == 2 and rows[0].keys() >= made[0].keys()
    for name in ("manifest.jsonl", "manifest.csv"):
        shop.flowq("generate", f"out/{name}", "--no-cache", "--out", f"from {name}")
        again = shop.manifest(f"from {name}")
        assert [(line["sha256"], line["columns"]) for line in again] == [(it["sha256"], it["columns"]) for it in made]
