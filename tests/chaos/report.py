"""What a chaos run says as it goes, and what it has found wrong. One finding does not hide the next."""

import time
import traceback
from collections import Counter


class Report:
    def __init__(self, folder, show):
        self._path, self._show, self._began = folder / "story.txt", show, time.monotonic()
        self.problems = Counter()
        self.refusals = self.own_errors = 0
        self.figures = {}

    def tell(self, text, detail=""):
        """The story has the time of day too, for reading beside the logs."""
        line = f"{time.monotonic() - self._began:6.0f} s  {text}"
        self._show(line)
        with self._path.open("a") as file:
            file.write(f"{time.strftime('%H:%M:%S')} {line}\n{detail}")

    def problem(self, text, detail=""):
        """It fails the audit."""
        self.problems[text] += 1
        if self.problems[text] == 1:
            self.tell(f"PROBLEM: {text}", detail)

    def refusal(self, text):
        self.refusals += 1
        if self.refusals.bit_count() == 1:
            self.tell(f"Refused, and tried again: {text}")

    def own_error(self, what):
        """Of the harness, which says nothing about the product."""
        self.own_errors += 1
        self.tell(f"The harness failed at {what}: {traceback.format_exc().splitlines()[-1]}", traceback.format_exc())

    def check(self, check, *arguments):
        try:
            return check(*arguments)
        except Exception as error:
            self.problem(f"{check.__name__}: {error!r:.3000}", traceback.format_exc())
            return None
