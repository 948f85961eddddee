"""The one form of every error answer: a status, a `code` for programs, and texts for people."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from fastapi import Response
from pydantic import Field

from flowq.protocol.errors import HTTP_STATUSES, FlowqError, suggestion
from flowq.protocol.values import json_line
from flowq.server.wire.models import Answer

READ_ONLY = "This token may only read. Use the farm's full token."
SERVER_FAILED = "The server failed. Its log says why."
_MOST_PROBLEMS = 200


class Problem(Answer):
    code: str = Field(examples=[kind.code for kind in HTTP_STATUSES])
    """The kind of error, for a program. Unlike the texts, it is the same in every release."""
    error: str
    problems: list[str]
    """Each fault by itself. `error` is all of them."""


def problem(status: int, code: str, problems: list[str], headers: Mapping[str, str] | None = None) -> Response:
    listed = problems[:_MOST_PROBLEMS]
    body = json_line({"code": code, "error": "\n".join(listed), "problems": listed})
    return Response(body, status, headers, "application/json")


def refusal(error: FlowqError, headers: Mapping[str, str] | None = None) -> Response:
    status = next(HTTP_STATUSES[kind] for kind in type(error).__mro__ if kind in HTTP_STATUSES)
    return problem(status, error.code, error.problems, headers)


def invalid_fields(
    faults: Sequence[Mapping[str, Any]],
    *within: str,
    known: Callable[[Sequence[str | int]], Iterable[str]] = lambda _: (),
) -> FlowqError:
    """Words pydantic's `errors()`. Each problem starts with its field's path, after the names in `within`.

    `known` gives the names that could stand at the end of a path.
    """
    problems = []
    for fault in faults[:_MOST_PROBLEMS]:
        place = (*within, *fault["loc"])
        hint = suggestion(f"{place[-1]!s:.200}", known(place)) if fault["type"] == "extra_forbidden" else ""
        problems.append(f"{'.'.join(map(str, place)):.200}: {fault['msg']}.{hint}")
    return FlowqError(*problems)
