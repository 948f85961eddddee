"""What one request may ask of the server. docs/reference/security.md states each of these."""

from itertools import chain
from typing import Any

from flowq.protocol.errors import FlowqError, RequestTooLarge

BODY_BYTES = 64 << 20
"""A pinned folder of 200,000 photos fits."""
UPLOAD_BYTES = 4 << 30
NODES = 10_000
EDGES = 50_000
NESTING = 64
INTEGER_BITS = 8192
"""Python refuses to print one of over 4,300 digits."""
PAGE = 1000

GENERATING = 2
"""How many requests to /api/generate are worked on at a time. Each has the next two limits."""
GENERATE_SECONDS = 600
GENERATE_BYTES = 4 << 30
WAITING_TO_GENERATE = 16
_ELSEWHERE = "Split the job, or run `flowq generate` with FLOWQ_URL, which checks it on your own machine."
TOO_SLOW = f"Checking this job takes more than the server's {GENERATE_SECONDS // 60} minutes. {_ELSEWHERE}"
TOO_MUCH_MEMORY = f"Checking this job takes more memory than the server gives it. {_ELSEWHERE}"

_PLAIN = frozenset({str, int, float, bool, bytes, type(None), list, dict})


def too_deep() -> FlowqError:
    return FlowqError(f"The request's lists and objects are nested more than {NESTING} deep. Flatten them.")


def check_shape(document: Any) -> None:
    """Level by level, so that nothing that recurses ever sees a document that is too deep for it."""
    level = [document]
    for _ in range(NESTING + 1):
        lists = [value for value in level if type(value) is list]
        objects = [value for value in level if type(value) is dict]
        names = [name for value in objects for name in value]
        if not (_PLAIN.issuperset(map(type, level)) and {str, int}.issuperset(map(type, names))):
            raise FlowqError("The request has a timestamp, or a name that is neither text nor an integer. Use text.")
        if any(value.bit_length() > INTEGER_BITS for value in chain(level, names) if type(value) is int):
            raise FlowqError(f"The request has an integer of more than {INTEGER_BITS:,} bits. Send it as text.")
        if not lists and not objects:
            return
        level = [item for value in lists for item in value] + [item for value in objects for item in value.values()]
    raise too_deep()


def check_size(document: dict[str, Any]) -> None:
    graph = document.get("graph", document)
    for part, most in (("nodes", NODES), ("edges", EDGES)):
        if isinstance(graph, dict) and isinstance(listed := graph.get(part), list) and len(listed) > most:
            raise RequestTooLarge(
                f"The workflow has {len(listed):,} {part}, and a served farm takes {most:,}. "
                "Iterate over a list or a table in place of repeating nodes."
            )
