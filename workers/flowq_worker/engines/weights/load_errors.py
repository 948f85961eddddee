"""Tells a failure to load that will recur from one that may pass, and says what to do about it."""

from collections.abc import Iterator
from contextlib import contextmanager

import huggingface_hub
from huggingface_hub import errors as hub_errors

from flowq.protocol.errors import PermanentError
from flowq_worker.engines.environment import allows_pickle
from flowq_worker.engines.weights.locations import PICKLE_REMEDY, Weights
from flowq_worker.models.faults import causes

_OF_THE_FILES = ("SafetensorError", "SingleFileComponentError")
"""By name, since a download needs neither library."""


def is_transient(error: BaseException) -> bool:
    """A full disk, or a hub that cannot be reached just now."""
    for cause in causes(error):
        if isinstance(cause, hub_errors.HfHubHTTPError):
            return bool(cause.response.status_code == 429 or cause.response.status_code >= 500)
        if isinstance(cause, OSError) and cause.errno and not isinstance(cause, FileNotFoundError):
            return True
    unreached = (hub_errors.LocalEntryNotFoundError, ConnectionError, TimeoutError)
    return not huggingface_hub.is_offline_mode() and any(isinstance(cause, unreached) for cause in causes(error))


def reason_for(error: BaseException, is_folder: bool = False) -> str:
    cause = " ".join(str(error).split())

    def comes_from(*kinds: type) -> bool:
        return any(isinstance(each, kinds) for each in causes(error))

    if "trust_remote_code" in cause:
        return "it has its own code. Set FLOWQ_ALLOW_REMOTE_CODE=1 on the worker if you trust all its models."
    if isinstance(error, ImportError):
        return f"the worker lacks a package for it. {cause:.400}"
    if "safetensors" in cause and is_folder and not allows_pickle():
        return f"a part of it has no readable safetensors file ({cause:.200}). {PICKLE_REMEDY}"
    if comes_from(hub_errors.LocalEntryNotFoundError, hub_errors.OfflineModeIsEnabled):
        return "it needs files from the hub that are not in this worker's cache, and HF_HUB_OFFLINE is set."
    if comes_from(hub_errors.RepositoryNotFoundError):
        return "the hub has no such repository, or it is gated. Check the name, and set HF_TOKEN on the worker."
    if comes_from(hub_errors.RevisionNotFoundError):
        return "its repository has no such revision. After the @, give a branch, a tag or a commit."
    return f"{cause:.400}"


@contextmanager
def explaining_errors(kind: str, weights: Weights) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        is_known = isinstance(error, OSError | ValueError | KeyError | ImportError)
        if not (is_known or type(error).__name__ in _OF_THE_FILES) or is_transient(error):
            raise
        why = reason_for(error, not weights.file)
        raise PermanentError(f'The {kind} "{weights}" cannot be loaded: {why}') from error
