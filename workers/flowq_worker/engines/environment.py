"""The switches that a worker's operator sets in its environment. Nothing in a job can change them."""

import os


def _is_on(variable: str) -> bool:
    return os.environ.get(variable, "").lower() in ("1", "true", "yes", "on")


def allows_pickle() -> bool:
    return _is_on("FLOWQ_ALLOW_PICKLE")


def allows_remote_code() -> bool:
    return _is_on("FLOWQ_ALLOW_REMOTE_CODE")


def empties_comfyui_outputs() -> bool:
    return _is_on("FLOWQ_COMFYUI_EMPTY_OUTPUTS")
