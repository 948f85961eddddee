"""The errors that users see. Each message names the thing, the cause and the next step."""

import difflib
from collections.abc import Iterable


class FlowqError(Exception):
    """Bad input or a bad setting, found before anything ran. `problems` lists every one that was found.

    `code` names the kind of error for a program, as the API's answers do. Messages may be reworded, and codes never.
    """

    code = "invalid"

    def __init__(self, *problems: str) -> None:
        super().__init__("\n".join(problems))
        self.problems = list(problems)


class NotFound(FlowqError):
    """There is no such job, asset or node."""

    code = "not_found"


class Conflict(FlowqError):
    """The request is well formed, but does not fit what is there."""

    code = "conflict"


class FarmUnavailable(FlowqError):
    """The input was fine, but the farm cannot be reached."""

    code = "unavailable"


class Unauthorized(FlowqError):
    """The token is missing or wrong."""

    code = "unauthorized"


class Forbidden(FlowqError):
    """The token may only read."""

    code = "forbidden"


class RequestTooLarge(FlowqError):
    """The request is over one of the server's limits."""

    code = "too_large"


class RateLimited(FlowqError):
    """Too many wrong tokens have come from this address. Within a minute of the last, it may try again."""

    code = "rate_limited"


INTERNAL = "internal"
"""The code of a server's own failure. Clients raise it as FarmUnavailable."""

HTTP_STATUSES: dict[type[FlowqError], int] = {
    Unauthorized: 401,
    Forbidden: 403,
    NotFound: 404,
    Conflict: 409,
    RequestTooLarge: 413,
    FlowqError: 422,
    RateLimited: 429,
    FarmUnavailable: 503,
}


def error_of(code: str, problems: Iterable[str]) -> FlowqError:
    """From an answer of the API. A code that has no class of its own is kept all the same."""
    kinds = {kind.code: kind for kind in HTTP_STATUSES} | {INTERNAL: FarmUnavailable}
    error = kinds.get(code, FlowqError)(*problems)
    error.code = code
    return error


class FlowqWarning(UserWarning):
    """A setting has no effect, a node has warned, a job keeps waiting, or a result is incomplete."""


class PermanentError(Exception):
    """Raise this in a node to fail the item without retries."""


class StorageUnavailable(OSError):
    """The blob store is down or full. That is no item's fault, so the work waits and costs no retry."""


class ServerAway(Exception):
    """The server that a slot uses is down, restarting or hung. The slot pauses, and the work costs no retry."""


class ServerLacks(Exception):
    """This server has refused an item for want of something, such as a checkpoint, that another may have."""

    def __init__(self, text: str, needs: Iterable[tuple[str, str]]) -> None:
        """Each need is a kind and a name."""
        super().__init__(text)
        self.needs = sorted(set(needs))


class ServerOutOfMemory(Exception):
    """The server's card is too small for an item, so a larger one is tried."""


class Cancelled(BaseException):
    """Unwinds a node whose job was cancelled. Not an `Exception`, so that a node's own handlers let it pass."""


def describe(error: BaseException) -> str:
    """One line for the failures file."""
    if isinstance(error, PermanentError | FlowqError | ServerAway | ServerLacks | ServerOutOfMemory):
        return str(error)
    return f"{type(error).__name__}: {error}" if str(error) else type(error).__name__


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that names the nearest known word, with a leading space, or nothing."""
    folded = {name.lower(): name for name in known}
    same_ending = [name for name in folded if name.rpartition(".")[2] == word.lower().rpartition(".")[2]]
    near = difflib.get_close_matches(word.lower(), same_ending or folded, n=1, cutoff=0 if same_ending else 0.7)
    return f' Did you mean "{folded[near[0]]}"?' if near else ""
