"""Groups a run's failures by cause: what is left of an error without the parts that differ from item to item."""

import functools
import hashlib
import json
import operator
import re
from collections.abc import Collection, Iterable, Iterator
from itertools import islice, takewhile
from string import digits
from typing import cast

from flowq.protocol.errors import NotFound
from flowq.protocol.reruns import FailedItem, FailureGroup, InputImage
from flowq.protocol.results import FailureLine
from flowq.protocol.values import Values, file_name_of, references_in
from flowq.sdk.language import without_answer

_MOST_IMAGES = 16
_LONGEST_ERROR = 4000
_LONGEST_CAUSE = 500
_SURE_LENGTH = 12
"""Text that an error shares with a prompt for this long is taken from it, even if the error has cut it short."""
_EXTENSIONS = r"png|jpe?g|webp|gif|bmp|tiff?|avif|hei[cf]|mp\d|webm|txt|csv|jsonl?|safetensors|ckpt|gguf|pth?|bin|onnx"
_AS_ZEROS = str.maketrans("123456789", "0" * 9)
"""No pattern tells digits apart, so most errors of one cause need to go through them only once."""
_STATUS = re.compile(
    r"\b(?:HTTP|error|status|code|answered|answered /\S* with|says|occurred)[:= (]{1,2}[45][0-9]{2}\b(?![.,][0-9])"
    r"|\b[45][0-9]{2} (?:Client|Server) Error|\([45][0-9]{2}: "
    r"|\b(?:signal|(?:exit|exited with|with) (?:code|status))[:= ]{1,2}-?[0-9]{1,3}\b",
    re.IGNORECASE,
)
"""These numbers name the cause, as 401 does beside 429. Their digits are disguised until the others have gone."""
_WIDE_DIGITS = "".join(chr(0xFF10 + digit) for digit in range(10))
_DISGUISED, _REVEALED = str.maketrans(digits, _WIDE_DIGITS), str.maketrans(_WIDE_DIGITS, digits)
_VARYING = [
    (re.compile(pattern, re.IGNORECASE), replacement)
    for pattern, replacement in (
        # PyTorch goes on with a sentence for each process on the card.
        (r"(?s)(out of memory\. Tried to allocate [0-9.]+ \w+)(?:\. GPU [0-9]+ has a total| \(GPU ).*", r"\1."),
        (r"""(?<!\w)b(?:'[^'\n]*\\x[^'\n]*'|"[^"\n]*\\x[^"\n]*")""", "<bytes>"),
        (r"""(\b(?:request|host|trace)[ _-]?id\b["']?[:=] ?["']?)[\w+/=;-]+""", r"\1<id>"),
        (rf"""(?<!\w)(["'])(?:[^"'\n]*\.(?:{_EXTENSIONS})|(?:[~.]{{0,2}}/|[a-z]:\\)[^"'\n]*)\1""", r"\1<path>\1"),
        (r"""(?<![^\s"'(\[=])(?:[a-z][a-z0-9+]*://|[~.]{0,2}/|[a-z]:\\)[^\s"']*[^\s"',.:;)\]]""", "<path>"),
        (rf"""(?<![^\s"'(\[=])[^\s"'(\[=]+\.(?:{_EXTENSIONS})\b""", "<path>"),
        (r"\b[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}\b|\b0x[0-9a-f]{5,}\b", "<id>"),
        # Hexadecimal, or a long word with digits all over it. A class's name, such as UNet2DModel, has too few.
        (r"\b(?![0-9]+\b)(?:[a-f]{8,}|(?=[a-f]*[0-9])[0-9a-f]{4,}|(?=(?:[a-z_]*[0-9]++){3})\w{12,})\b", "<id>"),
        (r"(?<=[a-z]_)[0-9a-f]{8,}\b|\b(?:req|request|chatcmpl|run|task)[-_](?=[a-z]*[0-9])\w+", "<id>"),
        (r"(?:(?<![\w>])-)?[0-9]+(?:,[0-9]{3})*(?:\.[0-9]+)*(?:e[-+]?[0-9]+)?", "<n>"),
        (r"<n> ?(?:[kmgt]i?b|bytes?)\b", "<size>"),
        (r"<n>(?:, ?<n>)+", "<n>"),
        (r"<n>x<n>(?:x<n>)+", "<n>x<n>"),
        (r"""(["']<path>["'])(?:, ["']<path>["'])+""", r"\1"),
        (r"\s+", " "),
    )
]


def _prompts(inputs: Values) -> list[str]:
    """Any text of several words counts, since a user's node may call it anything. The longest come first."""
    texts = (
        value for name, value in inputs.items() if type(value) is str and ("prompt" in name or " " in value.strip())
    )
    return sorted(filter(None, map(str.strip, texts)), key=len, reverse=True)


def _without_prompt(error: str, prompt: str) -> str:
    if len(prompt) < _SURE_LENGTH:
        # As a word of a sentence, "a" or "not" is the error's own.
        word = re.escape(prompt)
        quoted = rf"""(?<=["'“`]){word}(?=["'”`])|(?<=[:=] ){word}(?=$|[.,;:)])|(?<= ){word}(?=\.?$)"""
        anywhere = rf"(?<!\w){word}(?!\w)"
        return re.sub(anywhere if " " in prompt else quoted, "<prompt>", error) if prompt in error else error
    while (start := error.find(prompt[:_SURE_LENGTH])) >= 0:
        end = start + len(list(takewhile(bool, map(operator.eq, prompt, error[start:]))))
        error = f"{error[:start]}\0{error[end:].removeprefix('...').removeprefix('…')}"
    return error.replace("\0", "<prompt>")


@functools.lru_cache(maxsize=1024)
def _generalised(error: str) -> str:
    for pattern, replacement in _VARYING:
        error = pattern.sub(replacement, error)
    # A text's own quotes decide which ones Python puts around it, and one that is cut short has lost the last.
    return re.sub(r"""["'](<prompt>|<path>)["']?""", r'"\1"', error).strip().translate(_REVEALED)


def cause_of(failure: FailureLine) -> str:
    error, inputs = without_answer(failure["error"][:_LONGEST_ERROR]).replace("\0", " "), failure["inputs"]
    for prompt in _prompts(inputs):
        for written in dict.fromkeys((repr(prompt)[1:-1], json.dumps(prompt)[1:-1], prompt)):
            if written == prompt or written in error:
                error = _without_prompt(error, written.replace("\0", " "))
    for file in islice(references_in(inputs), _MOST_IMAGES):
        if (name := file_name_of(file)) and "." in name:
            error = error.replace(name, "file.png")  # It may have spaces, at which a path would seem to end.
    if worker := failure.get("worker"):
        error = re.sub(rf"(?<![\w-]){re.escape(worker)}(?![\w-])", "<id>", error) if worker in error else error
    return _generalised(_STATUS.sub(lambda found: found[0].translate(_DISGUISED), error).translate(_AS_ZEROS))


@functools.lru_cache(maxsize=1024)
def _id_of(node: str, cause: str) -> str:
    """An id may by chance have only digits."""
    return hashlib.sha256(ascii((node, cause.replace("<id>", "<n>"))).encode()).hexdigest()[:8]


def group_of(failure: FailureLine) -> str:
    return _id_of(failure["node"], cause_of(failure))


def _input_images(inputs: Values) -> Iterator[InputImage]:
    for handle, value in inputs.items():
        for image in (found for found in references_in(value) if found["type"] == "image"):
            described = InputImage(
                input=handle,
                sha256=image["sha256"],
                format=image.get("format"),
                width=image.get("width"),
                height=image.get("height"),
            )
            if name := file_name_of(image):
                described["name"] = name
            yield described


def with_images(failure: FailureLine) -> FailedItem:
    return cast(FailedItem, {**failure, "images": list(islice(_input_images(failure["inputs"]), _MOST_IMAGES))})


def grouped(failures: Iterable[FailureLine], examples: int) -> list[FailureGroup]:
    """The largest first."""
    groups: dict[str, FailureGroup] = {}
    for failure in failures:
        node, cause = failure["node"], cause_of(failure)
        if (group := groups.get(id := _id_of(node, cause))) is None:
            group = groups[id] = FailureGroup(id=id, node=node, cause=cause[:_LONGEST_CAUSE], count=0, items=[])
        group["count"] += 1
        if group["count"] <= examples:
            group["items"].append(with_images(failure))
    return sorted(groups.values(), key=lambda group: -group["count"])


def no_such_group(job_id: str, unknown: Collection[str]) -> NotFound:
    return NotFound(
        f'The job "{job_id}" has no failures in a group "{min(unknown):.60}". `flowq failures {job_id}` lists them.'
    )
