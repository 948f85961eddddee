"""Small prompt tables in every format, and ways to read them from memory."""

import io
import json
import zipfile

import pyarrow
import pyarrow.parquet

from flowq.tables.source import TableOptions
from flowq.tables.table import Table

HERON, WREN, CANOE = "a heron in reeds", "a wren on a gate", "a red canoe"


def opener(content):
    if isinstance(content, list | dict):
        content = json.dumps(content)
    data = content if isinstance(content, bytes) else content.encode()
    return lambda: io.BytesIO(data)


def table(name, content, first_rules=False, **options):
    return Table(name, opener(content), TableOptions(**options), first_rules=first_rules)


def brief(rows):
    return [(row["prompt"], row["settings"]) if row["settings"] else row["prompt"] for row in rows]


def read(name, content, **options):
    """The rows and the notes. A table that the coordinator will read itself has to give it these very rows."""
    opened = table(name, content, **options)
    survey, rows = opened.survey(), list(opened)
    assert survey.rows == len(rows)
    if opened.suits_coordinator:
        assert list(table(name, content, first_rules=True, **options)) == rows
    return brief(rows), " ".join(survey.notes)


def xlsx(rows, after="", book=""):
    """Each row is its XML, or a list of texts, numbers and the XML inside a cell."""

    def cell(place, value):
        if isinstance(value, int):
            return f'<c r="{place}"><v>{value}</v></c>'
        if value.startswith("<"):
            return f'<c r="{place}">{value}</c>'
        return f'<c t="inlineStr" r="{place}"><is><t>{value}</t></is></c>' if value else f'<c r="{place}" s="0"/>'

    body = "".join(
        row if isinstance(row, str) else f'<row r="{n}">{"".join(map(cell, (f"{c}{n}" for c in "ABCD"), row))}</row>'
        for n, row in enumerate(rows, 1)
    )
    main = 'xmlns="http://schemas.openxmlformats.org/spreadsheetml/2006/main"'
    links = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
    link = '<Relationships xmlns="http://schemas.openxmlformats.org/package/2006/relationships">'
    link += f'<Relationship Id="a" Type="{links}/{{}}" Target="{{}}"/></Relationships>'
    sheets = '<sheets><sheet name="S" sheetId="1" r:id="a"/></sheets>'
    with zipfile.ZipFile(data := io.BytesIO(), "w") as archive:
        archive.writestr("_rels/.rels", link.format("officeDocument", "xl/workbook.xml"))
        archive.writestr("xl/workbook.xml", f'<workbook {main} xmlns:r="{links}">{sheets}{book}</workbook>')
        archive.writestr("xl/_rels/workbook.xml.rels", link.format("worksheet", "worksheets/s.xml"))
        archive.writestr("xl/worksheets/s.xml", f"<worksheet {main}><sheetData>{body}</sheetData>{after}</worksheet>")
    return data.getvalue()


def parquet(columns, **options):
    pyarrow.parquet.write_table(pyarrow.table(columns), data := io.BytesIO(), **options)
    return data.getvalue()


SNAIL = {"negative_prompt": "blurry, text", "steps": 12, "guidance": 5, "seed": 9, "width": 768, "height": 512}
RUN = {"negativePrompt": "blurry, text", "steps": 12, "cfgScale": 5, "seed": 9, "Size": "768x512", "Model": "v1"}
CIVITAI = {"id": 1, "width": 1536, "height": 1024, "meta": {"prompt": HERON, **RUN}}
A1111 = '--prompt "a heron in reeds" --negative_prompt "blurry, text" --steps 12 --cfg_scale 5 --seed 9 --width 768 --height 512'  # noqa: E501
KOHYA = "#samples\na heron in reeds --n blurry, text --w 768 --h 512 --d 9 --l 5 --s 12\n"
INFOTEXT = (
    "a heron in reeds\nNegative prompt: blurry, text\nSteps: 12, CFG scale: 5, Seed: 9, Size: 768x512, Model: v1\n"
)
TOML = f"""[prompt]\nwidth = 768\nheight = 512\nsample_steps = 12\nscale = 7\n
[[prompt.subset]]\nprompt = "{HERON}"\nnegative_prompt = "blurry, text"\nseed = 9\nscale = 5\n"""
YAML = """base: &base {size: 768x512, steps: 20}\nprompts:
  - <<: *base\n    prompt: >-\n      a heron\n      in reeds\n    negative: blurry, text\n    steps: 12
    cfg: 5.0\n    seed: 9\n"""
FLAT = {"prompt": [HERON], **{name: [value] for name, value in SNAIL.items()}}
MERGED = xlsx(
    [["prompt", "negative", "steps"], [HERON, "blurry", 12], [WREN], [CANOE, "", 3], [""]],
    '<mergeCells><mergeCell ref="B2:B3"/><mergeCell ref="C2:C3"/><mergeCell ref="A4:A5"/></mergeCells>',
)
