"""The options that name a language-model server, and the error for a job that lacks them."""

import os
from collections.abc import Iterable
from urllib.parse import urlsplit

from flowq.protocol.errors import FlowqError
from flowq.protocol.workers import LLM_KEY, LLM_REQUESTS, MAX_LLM_REQUESTS, LlmSetup

_EXAMPLE = "http://127.0.0.1:8080/v1"


def read_llm(urls: Iterable[str], model: str | None, requests: int | None, earlier: LlmSetup | None = None) -> LlmSetup:
    """What is not given is as it was `earlier`."""
    if not (checked := list(dict.fromkeys(map(_checked_url, urls))) or (earlier["urls"] if earlier else [])):
        flag = "--llm-model" if model is not None else "--llm-requests"
        raise FlowqError(f"{flag} is for the server in --llm. Give that too, as in --llm {_EXAMPLE}.")
    if requests is not None and not 1 <= requests <= MAX_LLM_REQUESTS:
        raise FlowqError(f"--llm-requests is {requests}. Give a number from 1 to {MAX_LLM_REQUESTS}.")
    key = os.environ.get(LLM_KEY, "").strip()
    if not (key.isascii() and key.isprintable()) or " " in key:
        raise FlowqError(f"{LLM_KEY} holds a space or a character that no key has. Set it to the key alone.")
    return LlmSetup(
        urls=checked,
        model=model.strip() if model is not None else earlier["model"] if earlier else "",
        requests=requests or (earlier["requests"] if earlier else LLM_REQUESTS),
    )


def _checked_url(url: str) -> str:
    """It is stored with the job and shown in errors. One that is refused is not shown, since it may be a key."""
    try:
        parts = urlsplit(url := url.strip())
        is_address = parts.scheme in ("http", "https") and bool(parts.hostname) and parts.port != 0
    except ValueError:
        is_address = False
    if not is_address or not url.isprintable() or " " in url:
        raise FlowqError(f"--llm is no http or https address. Give an OpenAI-compatible server's, as in {_EXAMPLE}.")
    if "@" in parts.netloc or "?" in url or "#" in url:
        raise FlowqError(f"--llm has a user, a password or a query. Give only the address, and the key in {LLM_KEY}.")
    return url.rstrip("/").removesuffix("/chat/completions")


def no_server(node_type: str, running_in: object = None) -> FlowqError:
    """`running_in` is the home of a farm that another command has started."""
    needs = f"{node_type.rpartition('.')[2]} needs a language model"
    options = f"--llm {_EXAMPLE} for an OpenAI-compatible server, with --llm-model NAME and {LLM_KEY} if it needs them"
    if running_in is None:
        return FlowqError(f"{needs}. Add {options}.")
    return FlowqError(
        f"{needs}, and the farm that is running in {running_in} was started without one. "
        f"Start it again with {options}. Or set FLOWQ_HOME to another folder."
    )
