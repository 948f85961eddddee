import csv
import io
import json
import tracemalloc
import zipfile
from xml.sax.saxutils import escape

import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from flowq.protocol.errors import FlowqError
from flowq.tables.settings import BadValue, read_setting
from flowq.tables.source import TableOptions
from flowq.tables.table import Table


def table(name, content, **options):
    data = content if isinstance(content, bytes) else content.encode()
    return Table(name, lambda: io.BytesIO(data), TableOptions(**options))


def read(name, content, **options):
    opened = table(name, content, **options)
    count, rows = opened.survey().rows, list(opened)
    assert count == len(rows)
    return rows


def prompts(name, content, **options):
    return [row["prompt"] for row in read(name, content, **options)]


def refusal(name, content, **options):
    with pytest.raises(FlowqError) as caught:
        read(name, content, **options)
    return str(caught.value)


def workbook(**sheets):
    """Rows start at B2. A float is a number, and text that starts with # is an error cell."""

    def cell(place, value):
        if isinstance(value, float):
            return f'<c r="{place}"><v>{value}</v></c>'
        if value.startswith("#"):
            return f'<c r="{place}" t="e"><f>1/0</f><v>{value}</v></c>'
        return f'<c r="{place}" t="inlineStr"><is><t>{escape(value)}</t></is></c>' if value else ""

    main = "http://schemas.openxmlformats.org/spreadsheetml/2006/main"
    links = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
    package = '<Relationships xmlns="http://schemas.openxmlformats.org/package/2006/relationships">{}</Relationships>'
    link = '<Relationship Id="{}" Type="' + links + '/{}" Target="{}"/>'
    with zipfile.ZipFile(data := io.BytesIO(), "w") as archive:
        listed = "".join(f'<sheet name="{name}" sheetId="{n}" r:id="{name}"/>' for n, name in enumerate(sheets, 1))
        archive.writestr("_rels/.rels", package.format(link.format("book", "officeDocument", "xl/workbook.xml")))
        archive.writestr(
            "xl/workbook.xml", f'<workbook xmlns="{main}" xmlns:r="{links}"><sheets>{listed}</sheets></workbook>'
        )
        parts = "".join(link.format(name, "worksheet", f"worksheets/{name}.xml") for name in sheets)
        archive.writestr("xl/_rels/workbook.xml.rels", package.format(parts))
        for name, rows in sheets.items():
            body = "".join(
                f'<row r="{n}">{"".join(cell(f"{chr(66 + at)}{n}", value) for at, value in enumerate(row))}</row>'
                for n, row in enumerate(rows, 2)
            )
            archive.writestr(
                f"xl/worksheets/{name}.xml", f'<worksheet xmlns="{main}"><sheetData>{body}</sheetData></worksheet>'
            )
    return data.getvalue()


CLEAN = 'prompt,negative_prompt,guidance\n"a café, at dusk",blurry,7.5\n007,,\n'
EXPECTED = [
    {"row": 1, "prompt": "a café, at dusk", "settings": {"negative_prompt": "blurry", "guidance": 7.5}},
    {"row": 2, "prompt": "007", "settings": {}},
]
TABS = "prompt\tnegative_prompt\tguidance\na café, at dusk\tblurry\t7.5\n007\t\t\n"
OBJECTS = [{"prompt": "a café, at dusk", "negative": "blurry", "cfg": 7.5}, {"prompt": "007", "cfg": None}]
LINES = "".join(json.dumps(row) + "\n" for row in OBJECTS)
GRID = [["Prompt", "Negative", "CFG"], ["a café, at dusk", "blurry", 7.5], ["007"]]
COLUMNS = {"prompt": ["a café, at dusk", "007"], "negative": ["blurry", ""], "cfg": [7.5, None]}
SAVED = {
    "clean.csv": CLEAN,
    "mark.csv": CLEAN.encode("utf-8-sig"),
    "wide.csv": CLEAN.encode("utf-16"),
    "unmarked.csv": CLEAN.encode("utf-16-be"),
    "wider.CSV": CLEAN.encode("utf-32"),
    "windows.csv": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "mac.csv": CLEAN.replace("\n", "\r"),
    "german.csv": "Prompt;Negativ Prompt;Negative;CFG scale\na café, at dusk;;blurry;7,5\n007;;;\n;;;\n",
    "declared.csv": "sep=|\ncaption|neg|cfg\na café, at dusk|blurry|7.5\n007||",
    "titled.csv": "Spring campaign,,\n,,\n" + CLEAN,
    "titled_prompts.csv": "Prompts\n\n" + CLEAN,
    "commented.csv": "# Exported: today\n# By: me\n" + CLEAN,
    "gaps.csv": CLEAN.replace("\n007", "\n\n,,\n  \n007") + "\n\n",
    "units.csv": CLEAN.replace("guidance\n", "guidance\n,-,-\n"),
    "joined.csv": CLEAN.replace("007", "\ufeffprompt,negative_prompt,guidance\n007"),
    "spaced.csv": 'cfg, Prompts , negative\n7.5, "a café, at dusk", blurry\n, 007, \n',
    "fenced.csv": f"```csv\n{CLEAN}```\n",
    "indexed.csv": ',prompt,text,negative,cfg\n0,"a café, at dusk",x,blurry,7.5\n1,007,y,,\n',
    "tabs.tsv": TABS,
    "tabs.csv": TABS,
    "excel.tsv": TABS.replace("a café, at dusk", '"a café, at dusk"'),
    "unicode.txt": TABS.encode("utf-16"),
    "commas.txt": CLEAN,
    "stdin": CLEAN,
    "notes.md": "| prompt | negative | cfg |\n|---|---|---|\n| a café, at dusk | blurry | 7.5 |\n| 007  |  |  |\n",
    "array.json": json.dumps(OBJECTS, indent=2),
    "loose.json": '// mine\n[{"prompt": "a café, at dusk", "negative": "blurry", "cfg": "7,5",},\n"007",\n]',
    "wrapped.json": json.dumps({"version": 2, "tags": [], "data": OBJECTS}),
    "columns.json": json.dumps(COLUMNS),
    "pandas.json": json.dumps({name: dict(enumerate(cells)) for name, cells in COLUMNS.items()}),
    "lines.jsonl": LINES.encode("utf-8-sig"),
    "lines.json": LINES,
    "array.jsonl": json.dumps(OBJECTS),
    "piped": LINES,
    "book.xlsx": workbook(Notes=[["read me"]], Images=[["Spring"], [], *GRID]),
    "misnamed.csv": workbook(Images=GRID),
}


@pytest.mark.parametrize("name", SAVED)
def test_a_file_as_people_save_it_gives_the_rows_of_a_clean_one(name):
    rows = read(name, SAVED[name])
    assert [list(row.pop("columns").values()).count(row["prompt"]) for row in rows] == [1, 1]
    assert rows == EXPECTED


AWKWARD = [
    "007",
    "NA",
    "1e3",
    "null",
    "#N/A",
    "{red|blue} car",
    "a, b; c",
    '"WOW" on a wall',
    'a 5" nail',
    "=1+1",
    "x\u2028y",
]


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("list.txt", "\n".join(AWKWARD)),
        ("one.csv", "prompt\n" + "\n".join(AWKWARD)),
        ("bare.tsv", "prompt\tnote\n" + "".join(f"{prompt}\tx\n" for prompt in AWKWARD)),
        ("list.json", json.dumps(AWKWARD)),
    ],
)
def test_prompts_are_text_and_are_kept_exactly(name, content):
    assert prompts(name, content) == AWKWARD


@settings(max_examples=150, derandomize=True, deadline=None)
@given(
    st.lists(st.text('ab ,;\t"\né|', min_size=1).filter(lambda text: "a" in text), min_size=1, max_size=5),
    st.sampled_from(",;\t"),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_whatever_a_csv_writer_wrote_is_read_back(texts, separator, quoting):
    # Such a cell can look exactly like two rows of an unquoted file, which the next test settles the other way.
    assume(separator != "\t" or not any("\t" in text and "\n" in text for text in texts))
    written = io.StringIO()
    csv.writer(written, delimiter=separator, quoting=quoting).writerows([("prompt", "seed"), *((t, 1) for t in texts)])
    assert prompts("a.csv", written.getvalue()) == texts


def test_an_unquoted_tsv_keeps_quotes_that_look_like_csv():
    lines = ['"Hello"', '"an open quote', 'a nail of 5"', 'the word "stop" in red']
    assert prompts("a.tsv", "prompt\tseed\n" + "".join(f"{line}\t1\n" for line in lines)) == lines
    assert prompts("a.tsv", 'prompt\tseed\n"Hello"\t1\n') == ['"Hello"']
    assert prompts("a.csv", 'prompt,seed\n"Hello",1\n', keep_quotes=True) == ['"Hello"']


@pytest.mark.parametrize(
    "lines",
    [
        ["[fox:wolf:0.5] in snow", "a cat"],
        ["{red|blue} car", "a cat"],
        ["[1] first", "[2] second"],
        ["text, logo, watermark", "cat, dog, bird"],
        ["a cat", "text", "caption, funny", "prompt"],
        ["a sign", "prompt, bold letters"],
    ],
)
@pytest.mark.parametrize("name", ["list.txt", "stdin"])
def test_a_plain_list_is_not_taken_for_json_or_a_table(name, lines):
    assert prompts(name, "\n".join(lines)) == lines


def test_a_piped_csv_of_one_column_is_unquoted():
    assert prompts("stdin", 'prompt\n"a cat, big"\n"two\nlines"\n') == ["a cat, big", "two\nlines"]


def test_a_header_over_a_plain_list_is_skipped_aloud():
    assert prompts("a.txt", "Prompts\na cat") == ["a cat"]
    assert "--no-header" in table("a.txt", "Prompts\na cat").survey().notes[0]
    assert prompts("a.txt", "Prompts\na cat", header=False) == ["Prompts", "a cat"]


@pytest.mark.parametrize(
    ("page", "text"),
    [
        ("cp1252", "it’s a “piñata” in Zürich"),
        ("cp1250", "żółta łódź na jeziorze"),
        ("cp1250", "kočka na střeše a příliš žluťoučký kůň"),
        ("cp1254", "dağda güneş doğuyor kırmızı"),
        ("cp1251", "рыжая лиса в лесу"),
        ("cp1253", "μια γάτα στη στέγη"),
        ("gbk", "一只红色的狐狸"),
        ("gbk", "山水画山水画"),
        ("gbk", "café crème à Zürich 水墨画风格"),
        ("cp932", "赤い狐が森を走る"),
        ("cp949", "숲 속의 붉은 여우"),
        ("cp950", "一隻紅色的狐狸"),
    ],
)
def test_a_windows_code_page_is_recognised_and_named(page, text):
    content = f"prompt,seed\na cat,1\n{text},2\n".encode(page)
    assert prompts("a.csv", content) == ["a cat", text]
    assert "--encoding" in table("a.csv", content).survey().notes[0]


def test_an_unclear_code_page_is_refused_with_each_reading():
    content = "замок".encode("cp1251")
    assert '--encoding cp1251 it reads "замок"' in refusal("a.txt", content)
    assert prompts("a.txt", content, encoding="cp1251") == ["замок"]


def test_a_byte_that_is_not_utf8_is_found_wherever_it_is():
    assert prompts("a.txt", b"a cat\n" * 60_000 + b"caf\xe9")[-1] == "café"
    assert prompts("a.txt", "crème brûlée\n".encode() + b"caf\xe9") == ["crème brûlée", "café"]


def test_every_bad_cell_is_reported_by_row_and_column():
    message = refusal("a.csv", "prompt,Steps,CFG\n\nok,20,7\na,many,7\nb,2.5,high\n,20,7\nc, d,20,7\n")
    assert message.splitlines()[:-1] == [
        'a.csv, row 2 (line 4), column "Steps": "many" is not a number.',
        'a.csv, row 3 (line 5), column "Steps": "2.5" is not a whole number.',
        'a.csv, row 3 (line 5), column "CFG": "high" is not a number.',
        'a.csv, row 4 (line 6), column "prompt": it is empty, and the row is not.',
        "a.csv, row 5 (line 7): it has 4 cells and the header has 3. Put quotes around a cell that holds a comma.",
    ]


def test_a_flood_of_bad_cells_is_reported_as_spans_of_rows():
    content = "prompt,steps\n" + "a,x\n" * 5000 + "a,1\na,x\n"
    assert 'And 4,801 more in column "steps": rows 201-5000, 5002.' in refusal("a.csv", content)


def test_skipped_rows_keep_their_numbers():
    rows = read("a.jsonl", '"a"\n{"prompt": "b\n{"prompt": "c", "seed": -4}\n"d"\n', skip_bad_rows=True)
    assert [(row["row"], row["prompt"]) for row in rows] == [(1, "a"), (4, "d")]


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.csv", "text_en,text_de\na,b\n", 'no column "prompt" (found: text_en, text_de). Choose one with --column.'),
        ("stdin", "text_en,text_de\na,b\n", "found: text_en, text_de"),
        ("a.csv", "Report\nid,text_en\n1,a\n", "found: id, text_en"),
        ("a.csv", "prompt,,\na cat,,\na dog, big,\n", "row 2 (line 3): it has 3 cells and the header has 1"),
        ("a.csv", "a cat\na dog\n", "--no-header"),
        ("a.json", '{"prompts": []}', "is empty"),
        ("a.csv", "prompt,Prompt\na,b\n", "--column"),
        ("a.csv", "prompt,cfg,guidance\na,1,2\n", "--ignore-column"),
        ("a.csv", 'prompt,seed\n"a cat,1\na dog,2\n"a, b",3\n', "row 1 (line 2): a cell starts with a quote"),
        ("a.csv", "prompt,seed\n", "no rows below its header"),
        ("a.csv", "", "is empty"),
        ("a.txt", "\n \n", "is empty"),
        ("a.json", '[{"prompt": "a"},\n{"prompt": "b"}', "cut short"),
        ("a.json", '[{"prompt": "a"},\n{"prompt": b}]', "line 2: it is not valid JSON"),
        ("a.json", '{\n "prompts": ["a",\n b]}', "line 3: it is not valid JSON"),
        ("a.json", "[" * 100_000, "not valid JSON"),
        ("a.json", '[{"prompt": ["a", "b"]}]', "prompt.0"),
        ("a.json", '["half \\ud83d"]', "half of a character"),
        ("a.json", '{"nodes": [], "edges": []}', "flowq run"),
        ("a.json", '{"train": [{"prompt": "a"}], "test": [{"prompt": "b"}]}', "train, test"),
        ("a.csv", b"\x89PNG\r\n", "--from"),
        ("a.csv", b"\x1f\x8b\x08", "compressed"),
        ("a.csv", bytes(range(256)) * 4, "not text"),
        ("a.xlsx", workbook(A=GRID)[:200], "damaged"),
        ("a.xlsx", workbook(A=GRID, B=GRID), "--worksheet"),
        ("a.xlsx", workbook(A=[GRID[0], ["a", "", "#DIV/0!"]]), 'row 1 (line 3), column "CFG": it holds the spread'),
        ("a.xlsx", workbook(A=[["prompt", "seed"], ["a", float(2**60)]]), "lost digits"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "bytes",
)
def test_what_cannot_be_read_is_refused_with_the_cause(name, content, cause):
    assert cause in refusal(name, content)


def test_options_settle_what_the_file_leaves_open():
    assert prompts("a.csv", "text_en,text_de\na,b\n", column="Text DE") == ["b"]
    assert prompts("a.csv", '"a, b",x\nc,y\n', header=False) == ["a, b", "c"]
    assert prompts("a.csv", 'a, b\n"c, d"\n', header=False) == ["a, b", "c, d"]
    assert prompts("a.csv", "a, b\nc\n", format="txt") == ["a, b", "c"]
    assert prompts("a.csv", "prompt,size\na,large\n", ignore=("Size",)) == ["a"]
    assert prompts("a.xlsx", workbook(A=GRID, B=[["prompt"], [42.0]]), worksheet="b") == ["42"]
    assert prompts("a.jsonl", '{"meta": {"texts": ["a", "b"]}}\n' * 2, column="meta.texts.1") == ["b", "b"]
    assert "no encoding" in refusal("a.txt", "a", encoding="rot13")


@pytest.mark.parametrize(
    ("setting", "text", "value"),
    [
        ("seed", "18446744073709551615", 2**64 - 1),
        ("seed", "1,234,567", 1234567),
        ("seed", "1\xa0234", 1234),
        ("seed", "4.2e1", 42),
        ("width", "1.024", 1024),
        ("width", "512 px", 512),
        ("steps", " 20.0 ", 20),
        ("steps", "２０", 20),
        ("guidance", "7,5", 7.5),
        ("guidance", "1,125", 1.125),
    ],
)
def test_numbers_are_read_as_people_write_them(setting, text, value):
    assert read_setting(setting, text) == {setting: value}


@pytest.mark.parametrize(
    ("setting", "text", "cause"),
    [
        ("seed", "18446744073709551616", "out of range"),
        ("seed", "9" * 5000, "out of range"),
        ("seed", "1.23457E+11", "lost digits"),
        ("seed", "-1", "--seed random"),
        ("seed", "1.000", "could be 1 or 1000"),
        ("steps", "1_0", "not a number"),
        ("guidance", "nan", "not a number"),
        ("size", "big", "768x512"),
    ],
    ids=lambda value: value[:24],
)
def test_a_doubtful_number_is_refused(setting, text, cause):
    with pytest.raises(BadValue, match=cause):
        read_setting(setting, text)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "start", "row", "end"),
    [("a.csv", "prompt,seed\n", '"{}, x",1\n', ""), ("a.json", "[", '{{"prompt": "{}"}},', "]")],
)
def test_a_long_table_is_never_held_in_memory(name, start, row, end):
    content = (start + row.format("a fox " * 200) * 8_000 + end).encode()
    tracemalloc.start()
    try:
        assert table(name, content).survey().rows == 8_000
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < len(content) / 4


@pytest.mark.parametrize("setting", ["guidance", "steps", "seed"])
def test_a_cell_of_very_many_digits_is_refused_without_trying_every_way_to_split_them(setting):
    with pytest.raises(BadValue):
        read_setting(setting, "1" * 500_000 + "x")
