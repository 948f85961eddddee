"""The runner of how-to pages, and that no page goes without it."""

import re
from pathlib import Path

import pytest

from checkout import DOCS
from how_to import PAGES, Page, blocks_of, unprinted_line

SAMPLE = """
<!-- file: in/words.txt -->
```text
a heron
```
1. In a list:
   ```sh
   cat in/words.txt | tee copy.txt
   ```
```text
only shown
```
<!-- not run -->
```sh
exit 9
```
<!-- exit: 2 -->
```sh
echo refused >&2; exit 2
```
```python
import flowq
print(open("copy.txt").read().upper(), flowq.__file__)
```
"""


def test_every_page_has_a_test_that_follows_it():
    names = {page.relative_to(PAGES).with_suffix("").as_posix(): page for page in PAGES.rglob("*.md")}
    for name, page in (names | {page.stem: page for page in DOCS.glob("tutorial.md")}).items():
        test = Path(__file__).with_name(f"test_{re.sub('[-/]', '_', name)}.py")
        assert test.exists() and re.search(rf'how_to\(\s*"{name}"', test.read_text()), f"{name} needs {test.name}"
        assert any(block.is_command for block in blocks_of(page.read_text())), f"{name} has no command to run"


def test_blocks_are_saved_run_or_skipped_as_marked_and_with_this_checkout(tmp_path):
    page = Page(SAMPLE, tmp_path / "reader")
    assert [step.out for step in page.run(until="tee")] == ["a heron\n"]
    refused, last = page.run()
    assert (refused.code, refused.err) == (2, "refused\n")
    assert last.out == f"A HERON\n {PAGES.parents[1] / 'flowq/__init__.py'}\n"


def test_a_command_that_fails_in_the_middle_of_a_block_fails_the_page(tmp_path):
    with pytest.raises(AssertionError, match="false"):
        Page("```sh\nfalse | cat\ntrue\n```", tmp_path / "reader").run()


def test_the_folder_and_the_variables_of_one_block_hold_for_the_next(tmp_path):
    first = "```sh\nmkdir inner && cd inner\nexport BIRD='a heron'\n```\n<!-- file: here.txt -->\n```text\nhere\n```\n"
    _, second = Page(f"{first}```sh\necho $BIRD; cat ../inner/here.txt\n```", tmp_path / "my reader").run()
    assert second.out == "a heron\nhere\n"


WAITER = """
```python
import pathlib, time
print("Listening")
try:
    while not pathlib.Path("call").exists():
        time.sleep(0.01)
    print("Called")
    time.sleep(600)
except KeyboardInterrupt:
    print("Stopped")
    raise SystemExit(3)
```
"""


def test_a_block_in_the_background_runs_beside_later_ones_and_ends_with_the_page(tmp_path):
    page = Page(f"<!-- background: Listening -->{WAITER}```sh\ntouch call\n```", tmp_path / "reader")
    assert [step.code for step in page.run()] == [None, 0]
    (terminal,) = page.background
    terminal.wait_until(lambda: "Called" in page.output, "Called")
    page.close()
    assert terminal.process.poll() is not None


def test_a_block_that_ends_before_it_prints_the_awaited_text_fails_the_page(tmp_path):
    with pytest.raises(AssertionError, match="ended without printing 'Listening':\nrefused"):
        Page("<!-- background: Listening -->\n```sh\necho refused\n```", tmp_path / "reader").run()


def test_a_block_is_interrupted_once_it_has_printed_the_text(tmp_path):
    markdown = f"<!-- interrupt: Called -->\n<!-- exit: 3 -->{WAITER}<!-- output -->\n```text\nStopped\n```"
    page = Page(markdown, tmp_path / "reader")
    (page.folder / "call").touch()
    assert [step.out for step in page.run()] == ["Listening\nCalled\nStopped\n"]


def test_shown_output_that_was_not_printed_fails_the_page(tmp_path):
    page = Page("```sh\necho 12 images\n```\nIt says:\n<!-- output -->\n```text\n13 images\n```", tmp_path / "reader")
    with pytest.raises(AssertionError, match="The page shows '13 images'"):
        page.run(until="echo")


@pytest.mark.parametrize(
    ("shown", "missing"),
    [
        ("12 images\nA warning.\nDone in ... s", None),
        ("...\n\nID STATUS", None),
        ("Done in ... s\n12 images", "12 images"),
        ("12 images\n12 images", "12 images"),
        ("2 images", "2 images"),
        ("A warnin..", "A warnin.."),
    ],
)
def test_shown_lines_are_whole_and_in_order_and_may_come_from_either_stream(shown, missing):
    assert unprinted_line(shown, "12 images\nID    STATUS\nDone in 1.5 s\n", "A warning.\n") == missing


@pytest.mark.parametrize(
    "markdown",
    ["<!-- nto run -->\n```sh\ntrue\n```", "<!-- exit: 2 -->\n```text\ntrue\n```", "<!-- output -->\nA sentence."],
)
def test_a_marker_that_would_have_no_effect_is_refused(markdown):
    with pytest.raises(AssertionError):
        list(blocks_of(markdown))
