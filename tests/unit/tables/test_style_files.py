"""Style files of A1111, Fooocus and InvokeAI."""

import pytest

from flowq.tables.styles import Styles
from table_files import opener, read

INK = {"Ink": {"prompt": "{prompt}, ink", "negative_prompt": "colour"}}


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.csv", 'name,positive_prompt,negative_prompt,description\nInk,"{prompt}, ink",colour,For birds'),
        ("a.json", [{"name": "Ink", "preset_data": {"positive_prompt": "{prompt}, ink", "negative_prompt": "colour"}}]),
        ("a.json", INK),
        ("a.yaml", 'Ink:\n  positive: "{prompt}, ink"\n  negative: colour'),
    ],
)
def test_a_style_has_both_its_texts_in_any_tools_file(name, content):
    styles = Styles(name, opener(content))
    assert (styles.by_name, styles.notes) == (INK, [])


def test_a_style_file_says_what_it_does_not_apply():
    assert '"suffix" is not used' in Styles("a.csv", opener("name,suffix,negative\nInk,ink,colour")).notes[0]


def test_the_encoding_flag_serves_whichever_file_is_not_utf8():
    styles = "name,prompt\n먹물,ink\n"
    for encoding in ("cp949", "utf-8"):
        assert list(Styles("a.csv", opener(styles.encode(encoding)), "cp949").by_name) == ["먹물"]
    assert read("a.txt", "붉은 여우", encoding="cp949")[0] == ["붉은 여우"]
