"""The runner of how-to pages, and that no page goes without it."""

from pathlib import Path

import pytest

from how_to import PAGES, Page, blocks_of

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
    for page in PAGES.glob("*.md"):
        test = Path(__file__).with_name(f"test_{page.stem.replace('-', '_')}.py")
        assert test.exists() and f'how_to("{page.stem}"' in test.read_text(), f"{page.name} needs {test.name}"
        assert any(not block.file for block in blocks_of(page.read_text())), f"{page.name} has no command to run"


def test_blocks_are_saved_run_or_skipped_as_marked_and_with_this_checkout(tmp_path):
    page = Page(SAMPLE, tmp_path / "reader")
    assert [step.out for step in page.run(until="tee")] == ["a heron\n"]
    refused, last = page.run()
    assert (refused.code, refused.err) == (2, "refused\n")
    assert last.out == f"A HERON\n {PAGES.parents[1] / 'flowq/__init__.py'}\n"


def test_a_command_that_fails_in_the_middle_of_a_block_fails_the_page(tmp_path):
    with pytest.raises(AssertionError, match="false"):
        Page("```sh\nfalse | cat\ntrue\n```", tmp_path / "reader").run()
