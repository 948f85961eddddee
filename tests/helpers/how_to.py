"""Follows a page of docs/how-to as its reader would: in an empty folder, block by block, word for word.

`sh` and `python` blocks are run, and others are only shown. A comment on the line above a block changes that:

    <!-- file: prompts.csv -->   the block is saved under that name
    <!-- exit: 2 -->             it must end with that status
    <!-- not run -->             it needs what a test has not, such as a GPU or a package index
"""

import os
import re
import subprocess
import sys
from typing import NamedTuple

from checkout import CHECKOUT
from deployment_files import PATH
from farms import Shell

PAGES = CHECKOUT / "docs/how-to"

_BLOCK = re.compile(r"(?:^ *<!-- *([^\n]*?) *-->\n+)?^( *)```(\w*)\n(.*?)^\2```$", re.MULTILINE | re.DOTALL)
_RUNNERS = {"sh": ["bash", "-eo", "pipefail", "-c"], "python": [sys.executable, "-c"]}
_OFFLINE = {"HF_HUB_OFFLINE": "1", "HF_DATASETS_OFFLINE": "1", "HF_HUB_DISABLE_TELEMETRY": "1", "NO_PROXY": "*"}


class Block(NamedTuple):
    language: str
    text: str
    file: str | None
    status: int


class Step(NamedTuple):
    script: str
    out: str
    err: str
    code: int


def blocks_of(markdown):
    """Those that are run or saved."""
    for comment, indent, language, text in _BLOCK.findall(markdown):
        word, _, value = (part.strip() for part in comment.partition(":"))
        assert word in ("", "file", "exit", "not run"), f"<!-- {comment} --> means nothing above a block"
        assert language not in ("bash", "shell", "console", "py"), f"Mark a block as sh or python, not as {language}"
        if word == "file" or (word != "not run" and language in _RUNNERS):
            text = re.sub(f"^{indent}", "", text, flags=re.MULTILINE)
            yield Block(language, text, value if word == "file" else None, int(value) if word == "exit" else 0)


class Page(Shell):
    """A reader's folder and terminal. `replace` stands local addresses in for the page's own."""

    def __init__(self, markdown, folder, replace=None, **env):
        checkout = os.pathsep.join([str(CHECKOUT), str(CHECKOUT / "workers")])
        own = {"PATH": PATH, "PYTHONPATH": checkout, "HF_HOME": str(folder.parent / "huggingface")}
        super().__init__(folder, **own | _OFFLINE | env)
        (self.folder / "examples").symlink_to(CHECKOUT / "examples")
        for written, local in (replace or {}).items():
            assert written in markdown, f"The page does not say {written}"
            markdown = markdown.replace(written, str(local))
        self.left, self.steps = list(blocks_of(markdown)), []

    def run(self, until=None):
        """Go on to the end, or through the next block that holds the text `until`. Returns those blocks' steps."""
        assert until is None or any(until in block.text for block in self.left), f"No block is left with {until}"
        first = len(self.steps)
        while self.left:
            self._follow(block := self.left.pop(0))
            if until is not None and until in block.text:
                break
        return self.steps[first:]

    def _follow(self, block):
        if block.file:
            (path := self.folder / block.file).parent.mkdir(parents=True, exist_ok=True)
            path.write_text(block.text, encoding="utf-8")
            return
        command = [*_RUNNERS[block.language], block.text]
        done = subprocess.run(command, cwd=self.folder, env=self.env, input="", capture_output=True, text=True)
        self.steps.append(Step(block.text, done.stdout, done.stderr, done.returncode))
        said = f"{block.text}\n{done.stdout[-2000:]}\n{done.stderr[-2000:]}\n{self.logs()}"
        assert done.returncode == block.status and "Traceback (most" not in done.stderr, said

    @property
    def output(self):
        """All that the page's commands have printed so far."""
        return "".join(step.out + step.err for step in self.steps)
