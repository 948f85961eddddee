import os
import unicodedata

import pytest

from flowq.protocol.errors import FlowqError
from flowq.tables.source import TableOptions
from flowq.tables.table import Table


def folder(path, files, check=None, **options):
    for name, content in files.items():
        (path / name).parent.mkdir(exist_ok=True)
        (path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return Table.at(path, TableOptions(**options), name="in", check=check)


def pairs(table):
    return [(*row["settings"]["image"], row["prompt"]) for row in table]


def test_each_text_file_is_a_prompt_in_natural_order(tmp_path):
    files = {"10.txt": "\ufeffa wren,\r\nat dusk\r\n", "2.TXT": "a café".encode("utf-16"), "3.txt": b"a caf\xe9"}
    table = folder(tmp_path, files | {"._2.txt": b"\0\5", "notes.md": "x", "old/1.txt": "y"})
    notes = " ".join(table.survey().notes)
    assert [row["prompt"] for row in table] == ["a café", "a café", "a wren,\nat dusk"]
    assert next(iter(table))["columns"] == {"prompt": "a café", "file": "2.TXT", "stem": "2"}
    assert all(words in notes for words in ("1 hidden", "1 ending in .md", "1 subfolder", "cp1252", "several lines"))
    assert not table.suits_coordinator


def test_captions_are_paired_by_name_and_whatever_is_left_is_counted(tmp_path):
    images = dict.fromkeys(["a.jpg", "b.png", "c.heic", "D.JPG", "e.1.jpg", unicodedata.normalize("NFD", "é.jpg")], "")
    captions = {"a.txt": "A", "aa.txt": "lost", "c.heic.txt": "C", "d.txt": "D", "e.1.caption": "E", "é.txt": "É"}
    table = folder(tmp_path, images | captions | {"f.cr2": ""}, prompts=("given",))
    survey = table.survey()
    assert pairs(table) == list(zip(images, ["A", "given", "C", "D", "E", "É"], strict=True))
    assert survey.unused == [] and survey.notes == [
        "Passed over in in: 1 ending in .cr2, to be saved as JPEG or PNG first ('f.cr2').",
        'in: passed over 1 text file with no image ("aa.txt").',
        'in: --prompt is used for 1 image with no caption ("b.png").',
    ]


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        ({"a.jpg": "", "b.txt": "x"}, "none has a caption. Give --prompt.*--input-format txt"),
        ({"a.jpg": "", "a.txt": "x", "b.jpg": ""}, r'row 2 \("b.jpg"\): it has no caption'),
        ({"a.jpg": "", "a.txt": "x", "a.caption": "y"}, 'both "a.caption" and "a.txt"'),
        ({"a.txt": "x", "b.txt": " \n"}, r'row 2 \("b.txt"\): it is empty'),
        ({"a.txt": "x" * 5_000_000}, "a prompt may have 1,000,000 characters"),
        ({"rows.csv": "prompt\na"}, 'no images and no .txt files.*give "in/rows.csv"'),
    ],
)
def test_a_folder_that_leaves_a_prompt_open_is_refused(tmp_path, files, cause):
    with pytest.raises(FlowqError, match=cause):
        folder(tmp_path, files).survey()


def test_a_folders_images_can_be_controls_and_its_captions_infotext(tmp_path):
    files = {"~a.png": "", "~a.txt": "a heron\nNegative prompt: blurry\nSteps: 12, Seed: 9, Model: v1"}
    (row,) = folder(tmp_path, files, map=("control=file",))
    assert row["settings"] == {"control": "./~a.png", "negative_prompt": "blurry", "steps": 12, "seed": 9}


def test_no_file_is_read_that_the_caller_refuses_and_no_pipe_is_opened(tmp_path):
    def check(path):
        if path.endswith("b.txt"):
            raise FlowqError("outside")

    os.mkfifo(tmp_path / "pipe.txt")
    assert "1 broken link(s) or special file(s)" in folder(tmp_path, {"a.txt": "x"}).survey().notes[0]
    with pytest.raises(FlowqError, match="outside"):
        folder(tmp_path, {"b.txt": "y"}, check).survey()
