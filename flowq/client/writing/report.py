"""What a user is told of their own files in an output folder."""

from collections import Counter, defaultdict
from pathlib import Path
from typing import Literal, TypeAlias

Finding: TypeAlias = Literal["changed", "moved", "left", "foreign", "displaced", "outdated"]

_EXAMPLES = 5
_SENTENCES: dict[Finding, str] = {
    "changed": "kept {files} changed since flowq wrote {them}: {examples}. To get flowq's version of a file back, "
    "delete it and run `flowq export {job}`.",
    "moved": "renamed {files} changed, to stay with the same row: {examples}.",
    "left": "kept {files} changed, though the job now has something else or nothing there: {examples}. "
    "Move {them} away if a program reads the whole folder.",
    "foreign": "kept {files} put there by someone else, and wrote nothing in {their} place: {examples}.",
    "displaced": "found {names} taken by what it must keep, so {examples}. "
    "Move what is in the way, and `flowq export {job}` puts that right.",
    "outdated": "left {examples} as {they}, and so out of date. A program that reads {them} may pair an image with "
    "another row's text.",
}


class Report:
    """Collects what a `Sync` has found of the user's own files, and words one warning for each kind of finding."""

    def __init__(self) -> None:
        self._counts: Counter[Finding] = Counter()
        self._examples: dict[Finding, list[str]] = defaultdict(list)
        self.removed = 0
        """Files of flowq's own that the job no longer has."""

    def add(self, finding: Finding, example: str) -> None:
        self._counts[finding] += 1
        if self._counts[finding] <= _EXAMPLES:
            self._examples[finding].append(example)

    def warnings(self, folder: Path, job_id: str) -> list[str]:
        found = [finding for finding in _SENTENCES if self._counts[finding]]
        return [f"In {folder}, flowq {self._sentence(finding, job_id)}" for finding in found]

    def _sentence(self, finding: Finding, job_id: str) -> str:
        count = self._counts[finding]
        more = f" and {count - _EXAMPLES:,} more" if count > _EXAMPLES else ""
        one = {"files": "1 file that was", "names": "1 name", "them": "it", "their": "its", "they": "it was"}
        many = {"files": f"{count:,} files that were", "names": f"{count:,} names", "them": "them", "their": "their"}
        many["they"] = "they were"
        examples = ", ".join(self._examples[finding]) + more
        return _SENTENCES[finding].format(examples=examples, job=job_id, **(one if count == 1 else many))
