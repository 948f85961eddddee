"""The servers that the submitter may ask to describe their nodes. A workflow never names one."""

import os
from collections.abc import Iterable
from typing import Any

from flowq.protocol.errors import FlowqError

_SECONDS = 60
"""One with many custom nodes takes a while."""

_given: list[str] = []


def describe_with(urls: Iterable[str]) -> None:
    """Those of the command's --comfyui."""
    _given[:] = urls


def known_servers() -> tuple[str, ...]:
    return tuple(_given or filter(None, [os.environ.get("FLOWQ_COMFYUI_URL")]))


def descriptions(urls: Iterable[str]) -> dict[str, Any]:
    """By class, from the first server that has it. Raises FlowqError if none answers."""
    import httpx

    known: dict[str, Any] = {}
    failure = ""
    for given in urls:
        name = "the address that is given"
        try:
            url = httpx.URL(given if "://" in given else f"http://{given}")
            name = str(url.copy_with(userinfo=b""))
            with httpx.Client(base_url=url, timeout=httpx.Timeout(_SECONDS, connect=5), trust_env=False) as client:
                answer = client.get("/object_info")
            if answer.status_code != 200 or not isinstance(described := answer.json(), dict):
                raise ValueError(f"it answered /object_info with {answer.status_code} and no nodes")
            known = described | known
        except (httpx.HTTPError, httpx.InvalidURL, ValueError) as error:
            failure = f"ComfyUI at {name} did not describe its nodes ({error})"
    if not known:
        raise FlowqError(failure or "no server has described its nodes")
    return known
