"""A text that is no grid: one prompt a line, perhaps with comments and flags, or A1111's infotext."""

import re
from collections.abc import Iterator
from contextlib import closing
from itertools import islice, pairwise

from flowq.protocol.wording import counted
from flowq.tables.other_tools.flag_lines import a1111_record, are_kohya_lines, is_a1111_line, kohya_record
from flowq.tables.other_tools.infotext import infotext_records, is_infotext
from flowq.tables.settings import PROMPT_RANKS, is_prose
from flowq.tables.source import TableReader, TableRecord, TableSource, quoted

_COMMENT = re.compile(r"#+(\s|$)")
_INFOTEXT = re.compile(r"egative(.[Pp]rompt)?:|EGATIVE(.PROMPT)?:|Steps:\s\d")
_FLAGS = re.compile(r"--[A-Za-z]")
_LEFTOVERS = {
    "quotes": re.compile(r"""("([^"\\]|\\.|"")*+"|'.*'),?$"""),
    "labels": re.compile(r"prompt ?\d*:", re.IGNORECASE),
}
_NO_PROMPT = re.compile(r"[-=_*~]{3,}|[,;]+|[\[\]{}],?|//.*|[\w ]{1,40}:|\[[\w. ]+\]")
_NEXT_SENTENCE = re.compile(r"; *(?=[A-Z]|an? )")
_LOOKED_AT = 300


class PlainList(TableReader):
    """One prompt a line, without the blanks at its ends. With `--input-format txt`, that is all that a line is."""

    suits_coordinator = True

    def __init__(self, source: TableSource) -> None:
        super().__init__(source)
        self._text = text = source.text
        self._is_literal = source.options.format == "txt" or source.first_rules
        self._is_infotext = self._is_kohya = False
        self.kind = "a list with one prompt a line"
        if self._is_literal:
            return
        if text.holds(_INFOTEXT) and is_infotext(line for _, line in text.lines()):
            self._is_infotext, self.kind = source.use_new_rule(), "A1111's infotext"
            return
        if text.holds(_FLAGS) and are_kohya_lines(line for _, line in text.lines() if not _COMMENT.match(line)):
            self._is_kohya, self.kind = source.use_new_rule(), "a list with kohya's flags"
        self._note_leftovers()

    def records(self) -> Iterator[TableRecord]:
        lines = self._text.lines() if self._is_literal else self._without_comments()
        return infotext_records(lines, self.source) if self._is_infotext else self._prompts(lines)

    def _prompts(self, lines: Iterator[tuple[int, str]]) -> Iterator[TableRecord]:
        may_be_header = self.source.options.header
        for number, line in lines:
            if not (prompt := line.strip()):
                continue
            if may_be_header and PROMPT_RANKS.get(prompt.lower()) == 0:
                self.source.note(f"skipped {quoted(prompt)} on line {number} as a header. --no-header keeps it.")
            elif prompt[0] == "-" and not self._is_literal and is_a1111_line(prompt) and self.source.use_new_rule():
                self.kind = "a list with A1111's flags"
                yield a1111_record(number, prompt)
            elif self._is_kohya:
                yield kohya_record(number, prompt)
            else:
                yield TableRecord(number, ("prompt",), (prompt,))
            may_be_header = False

    def _without_comments(self) -> Iterator[tuple[int, str]]:
        """kohya takes any line that starts with # for one. Elsewhere, "#sunset over the sea" may be a prompt."""
        comments = first_comment = first_tag = 0
        try:
            for number, line in self._text.lines():
                if "#" in line and (start := line.lstrip()).startswith("#"):
                    if (self._is_kohya or _COMMENT.match(start)) and self.source.use_new_rule():
                        comments, first_comment = comments + 1, first_comment or number
                        continue
                    first_tag = first_tag or number
                yield number, line
        finally:  # Also when --limit ends the reading.
            skipped = f"skipped {counted(comments, 'comment')} from line {first_comment} on. " if comments else ""
            kept = f"Line {first_tag} is a prompt, since no space follows its #. " if first_tag else ""
            if skipped or kept:
                rule = "" if self._is_kohya else '"#" and a space start a comment. '
                self.source.note(f"{skipped}{kept}{rule}--input-format txt keeps every line.")

    def _note_leftovers(self) -> None:
        """What a list has from the page that it was copied from. It could be meant, so it is kept."""
        with closing(self._text.lines()) as all_lines:
            lines = [(number, line.strip()) for number, line in islice(all_lines, _LOOKED_AT) if line.strip()]
        lines = [(number, line) for number, line in lines if not _COMMENT.match(line)]
        for marks, pattern in _LEFTOVERS.items():
            marked = [line for _, line in lines if pattern.match(line)]
            if len(marked) > 1 and 3 * len(marked) >= len(lines):
                self.source.note(
                    f"its lines have {marks}, as in {quoted(marked[0], 40)}, and these stay in the prompts. "
                    "Remove them if they are not meant."
                )
        if len(lines) == 1 and len(parts := _NEXT_SENTENCE.split(lines[0][1])) > 2 and is_prose(parts):
            self.source.note(
                f"its one line is one prompt. If the {len(parts)} parts between semicolons are prompts, "
                "put each on a line of its own."
            )
        wrapped = [
            first for (first, line), (second, _) in pairwise(lines) if second == first + 1 and line.endswith(",")
        ]
        gaps = sum(second > first + 1 for (first, _), (second, _) in pairwise(lines))
        if wrapped and 2 * len(wrapped) >= gaps > len(lines) / 10:
            self.source.note(
                f"line {wrapped[0]} ends in a comma, and the next counts as another prompt. "
                "If a prompt runs over several lines, join them."
            )
        if odd := next(((number, line) for number, line in lines if _NO_PROMPT.fullmatch(line)), None):
            self.source.note(
                f'line {odd[0]}, {quoted(odd[1], 40)}, counts as a prompt. If it is not, put "# " before it.'
            )
