"""Follows a page of the manual as its reader would: in an empty folder, block by block, word for word.

`sh` and `python` blocks are run, and others are only shown. `cd` and `export` hold for later blocks, as in a terminal.
Comments on the lines above a block change what is done with it:

    <!-- file: prompts.csv -->   it is saved under that name
    <!-- exit: 2 -->             it must end with that status
    <!-- background: API: -->    it is left running in another terminal, and the page goes on once it has printed that
    <!-- interrupt: 10 of -->    it gets Ctrl-C once it has printed that
    <!-- output -->              it shows lines that the previous block printed, in order, with ... for what varies
    <!-- not run -->             it needs what a test has not, such as a GPU or a package index
"""

import os
import re
import shlex
import signal
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

from markdown_it import MarkdownIt

from checkout import CHECKOUT, DOCS, EXAMPLES, PATH
from farms import Shell
from servers import wait_for

PAGES = DOCS / "how-to"

_MARKERS = ("file", "exit", "background", "interrupt", "output", "not run")
_RUNNERS = {"sh": ["bash", "-eo", "pipefail", "-c"], "python": [sys.executable, "-c"]}
_OFFLINE = {"HF_HUB_OFFLINE": "1", "HF_DATASETS_OFFLINE": "1", "HF_HUB_DISABLE_TELEMETRY": "1", "NO_PROXY": "*"}


class Block(NamedTuple):
    language: str
    text: str
    markers: dict[str, str]

    @property
    def file(self):
        return self.markers.get("file")

    @property
    def is_command(self):
        return not {"file", "output"} & self.markers.keys()


class Step(NamedTuple):
    script: str
    out: str
    err: str
    code: int | None
    """None for a block that was left running, of which the rest is what it had printed by then."""


def path_of(name):
    """Of a how-to page such as "review" or "models/flux", of "tutorial", or of "CONTRIBUTING"."""
    paths = [folder / f"{name}.md" for folder in (PAGES, DOCS, CHECKOUT)]
    return next((path for path in paths if path.exists()), paths[0])


def blocks_of(markdown):
    """Those that are run, saved or compared with what was printed."""
    markers = {}
    for token in MarkdownIt().parse(markdown):
        if token.type == "html_block" and (comment := re.fullmatch(r"\s*<!--(.*)-->\s*", token.content)):
            word, _, value = comment[1].partition(":")
            markers[word.strip()] = value.strip()
            continue
        if token.type == "fence":
            language = token.info.strip()
            assert not markers.keys() - _MARKERS, f"One of {list(markers)} means nothing above a block"
            assert language not in ("bash", "shell", "console", "py"), f"Mark a block as sh or python, not {language}"
            block = Block(language, token.content, markers)
            if "not run" not in markers and (language in _RUNNERS or not block.is_command):
                yield block
            else:
                assert markers.keys() <= {"not run"}, f"{list(markers)} has no effect on this block:\n{block.text}"
        else:
            assert markers.keys().isdisjoint(_MARKERS), f"No block follows {list(markers)}"
        markers = {}


def unprinted_line(shown, *streams):
    """The first line of `shown` that is not in its place in one of the streams, if there is any.

    A terminal mixes stdout and stderr in an order that cannot be told afterwards, so order counts only within each.
    """
    left = [[" ".join(line.split()) for line in stream.splitlines()] for stream in streams]
    for line in (" ".join(line.split()) for line in shown.splitlines()):
        if line in ("", "..."):
            continue
        matches = re.compile(".*".join(map(re.escape, line.split("...")))).fullmatch
        found = next(((lines, at) for lines in left for at, printed in enumerate(lines) if matches(printed)), None)
        if found is None:
            return line
        del found[0][: found[1] + 1]
    return None


class Terminal:
    """One block as it runs."""

    def __init__(self, command, folder, env, records):
        self._files = [records / "out", records / "err"]
        with self._files[0].open("ab") as out, self._files[1].open("ab") as err:
            self.process = subprocess.Popen(
                command, cwd=folder, env=env, stdin=subprocess.DEVNULL, stdout=out, stderr=err, start_new_session=True
            )

    @property
    def streams(self):
        return [file.read_text(encoding="utf-8", errors="replace") for file in self._files]

    @property
    def output(self):
        return "".join(self.streams)

    def wait_until(self, condition, what):
        """For the condition to hold, which it must before the block ends."""
        wait_for(lambda: self.process.poll() is not None or condition(), 120, lambda: f"{what} in:\n{self.output}")
        assert condition(), f"The block ended without printing {what}:\n{self.output}"

    def interrupt(self):
        """Presses Ctrl-C, and returns the exit status as a shell reports it."""
        os.killpg(self.process.pid, signal.SIGINT)
        return self.wait()

    def wait(self):
        code = self.process.wait()
        return 128 - code if code < 0 else code


class Page(Shell):
    """A reader's folder and terminals. `replace` stands local addresses in for the page's own."""

    def __init__(self, markdown, folder, replace=None, **env):
        checkout = os.pathsep.join([str(CHECKOUT), str(CHECKOUT / "workers")])
        own = {"PATH": PATH, "PYTHONPATH": checkout, "HF_HOME": str(folder.parent / "huggingface")}
        super().__init__(folder, **own | _OFFLINE | {"PYTHONUNBUFFERED": "1"} | env)
        (self.folder / "examples").symlink_to(EXAMPLES)
        for written, local in (replace or {}).items():
            assert written in markdown, f"The page does not say {written}"
            markdown = markdown.replace(written, str(local))
        self.left, self.steps, self.background = list(blocks_of(markdown)), [], []
        self._working_folder, self._terminals = self.folder, []

    def run(self, until=None):
        """Go on to the end, or through the next block that holds the text `until`. Returns those blocks' steps."""
        assert until is None or any(until in block.text for block in self.left), f"No block is left with {until}"
        first, arrived = len(self.steps), False
        while self.left and (not arrived or "output" in self.left[0].markers):
            block = self.left.pop(0)
            if block.file:
                (path := self._working_folder / block.file).parent.mkdir(parents=True, exist_ok=True)
                path.write_text(block.text, encoding="utf-8")
            elif block.is_command:
                self._run(block)
            else:
                self._compare(block.text)
            arrived = arrived or (until is not None and until in block.text)
        for terminal in self.background:
            assert "Traceback (most" not in terminal.output, terminal.output
        return self.steps[first:]

    def _run(self, block):
        records, script = Path(tempfile.mkdtemp(prefix="terminal-", dir=self.folder.parent)), block.text
        awaited = block.markers.get("background", block.markers.get("interrupt"))
        if block.language == "sh" and awaited is None:
            script = f"trap {shlex.quote(f'command -p env -0 > {shlex.quote(str(records))}/env')} EXIT; {script}"
        terminal = Terminal([*_RUNNERS[block.language], script], self._working_folder, self.env, records)
        self._terminals.append(terminal)
        self._started.append(terminal.process)
        if awaited is not None:
            terminal.wait_until(lambda: awaited in terminal.output, repr(awaited))
        if "background" in block.markers:
            self.background.append(terminal)
            self.steps.append(Step(block.text, *terminal.streams, None))
            return
        code = terminal.wait() if awaited is None else terminal.interrupt()
        self.steps.append(step := Step(block.text, *terminal.streams, code))
        said = f"{block.text}\n{step.out[-2000:]}\n{step.err[-2000:]}\n{self.logs()}"
        assert code == int(block.markers.get("exit", 0)) and "Traceback (most" not in step.err, said
        if (records / "env").exists():
            self.env = dict(entry.split("=", 1) for entry in (records / "env").read_text().split("\0") if entry)
            self._working_folder = Path(self.env["PWD"])

    def _compare(self, shown):
        assert self._terminals, f"No block is run before this output:\n{shown}"
        terminal = self._terminals[-1]

        def missing():
            return unprinted_line(shown, *terminal.streams)

        wait_for(lambda: terminal.process.poll() is not None or not missing(), 60, missing)
        assert not missing(), f"The page shows {missing()!r}, which is not in its place in:\n{terminal.output}"

    @property
    def output(self):
        """All that the page's commands have printed so far."""
        return "".join(terminal.output for terminal in self._terminals)
