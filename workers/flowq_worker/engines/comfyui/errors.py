"""Reads ComfyUI's refusals and failures, and tells whose they are: the item's, or this server's."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from flowq.nodes.generation.comfyui.needs import NODE, need_of
from flowq.protocol.errors import PermanentError, ServerAway, ServerLacks, ServerOutOfMemory
from flowq.protocol.servers import Need
from flowq_worker.models.faults import is_out_of_memory, is_sticky

_NO_SUCH_NODE = re.compile(r"node (.+) does not exist")
"""Older servers name it only in words."""
_NO_SUCH_INPUT = re.compile(r"Invalid \w+ file: (.+)")
_FILE_NAME = re.compile(r"\.[A-Za-z]\w*$")
_OUT_OF_MEMORY = ("MemoryError", "OutOfMemoryError", "OOM_EXCEPTION")
_FULL_DISK = ("no space left on device", "disk quota exceeded", "not enough space on the disk")


class ComfyUIError(Exception):
    """A failure of the item that another attempt may not have."""


class Interrupted(ServerAway):
    """The prompt was interrupted, by someone at the server's page or by one of its own nodes."""


class CardFailed(ServerAway):
    """Every later prompt fails too, until the server is restarted."""


class DiskFull(ServerAway):
    """It is no item's doing, and no request tells when there is room again."""


class Fault(NamedTuple):
    """One reason for which a graph was refused."""

    node: str
    input: str
    kind: str
    text: str
    lacks: Need | None


def faults_in(answer: Mapping[str, Any], graph: Mapping[str, Any]) -> list[Fault]:
    """With one broken branch and one sound, the server answers 200 and runs the sound one. That counts too."""
    faults = []
    for node_id, node in (answer.get("node_errors") or {}).items():
        for error in node.get("errors", ()):
            name, kind = str((error.get("extra_info") or {}).get("input_name", "")), str(error.get("type"))
            value = graph.get(node_id, {}).get("inputs", {}).get(name)
            lacks = _lacked(name, value, error)
            faults.append(
                Fault(node_id, name, kind, f"node {node_id} ({node.get('class_type')}): {_words(error)}", lacks)
            )
    if faults or not (error := answer.get("error")):
        return faults
    error = error if isinstance(error, dict) else {"message": error}
    named = _NO_SUCH_NODE.search(str(error.get("message")))
    absent = (error.get("extra_info") or {}).get("class_type") or (named and named[1])
    return [Fault("", "", str(error.get("type")), _words(error), Need(NODE, str(absent)) if absent else None)]


def _lacked(input_name: str, value: object, error: Mapping[str, Any]) -> Need | None:
    """A file may be on another server. A word that is not on a node's menu is taken to be mistyped."""
    if error.get("type") == "value_not_in_list":
        is_file = isinstance(value, str) and _FILE_NAME.search(value)
        return need_of(input_name, value) or (Need(input_name, str(value)) if is_file else None)
    # A node's own check is reported once for each input that it looked at.
    named = _NO_SUCH_INPUT.search(str(error.get("details")))
    return Need("input file", named[1]) if named else None


def _words(error: Mapping[str, Any]) -> str:
    return f"{error.get('message')} {error.get('details', '')!s:.200}".strip()


def refusal(server: str, faults: list[Fault]) -> Exception:
    """A server that lacks a node or a file may fault much else for that alone, so what it lacks comes first."""
    told = f"{server} refused the workflow: {'; '.join(fault.text for fault in faults)}."
    if lacks := [fault.lacks for fault in faults if fault.lacks]:
        return ServerLacks(f"{told} Install what it lacks.", lacks)
    return PermanentError(f"{told} Correct the workflow or the setting.")


def failure_in(server: str, entry: Mapping[str, Any]) -> Exception | None:
    """Of a prompt that has run, by its entry in the history."""
    for kind, details in (entry.get("status") or {}).get("messages", ()):
        if kind == "execution_interrupted":
            return Interrupted(f"Someone interrupted {server}.")
        if kind == "execution_error":
            return _raised(server, details)
    return None


def _raised(server: str, details: Mapping[str, Any]) -> Exception:
    kind, message = str(details.get("exception_type")), str(details.get("exception_message")).strip()
    place = f"node {details.get('node_id')} ({details.get('node_type')})"
    first_line = message.partition("\n")[0]
    if is_sticky(message):
        return CardFailed(f"The card of {server} has failed ({first_line:.200}). Restart that server.")
    if kind.endswith(_OUT_OF_MEMORY) or is_out_of_memory(RuntimeError(message)):
        return ServerOutOfMemory(
            f"{server} ran out of memory in {place}: {first_line:.300}. Ask for a smaller size, or add a larger card."
        )
    if any(words in message.lower() for words in _FULL_DISK):
        return DiskFull(f"The disk of {server} is full. Make room: flowq needs nothing in its output/flowq folder.")
    return ComfyUIError(f"{server} failed in {place}: {kind}: {message:.500}")
