"""The one form of every error answer: a status, a `code` for programs, and texts for people."""

from collections.abc import Iterable, Mapping
from typing import Any

from fastapi import Response
from pydantic import Field

from flowq.protocol.errors import HTTP_STATUSES, FlowqError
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


def invalid_fields(faults: Iterable[Mapping[str, Any]], *within: str) -> FlowqError:
    """Words pydantic's `errors()`. Each problem starts with its field's path, after the names in `within`."""
    return FlowqError(*(f"{'.'.join(map(str, (*within, *fault['loc']))):.200}: {fault['msg']}." for fault in faults))
