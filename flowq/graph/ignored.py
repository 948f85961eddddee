"""Warnings for what a workflow sets and nothing reads."""

from flowq.graph.model import ENTRY_TYPE, Graph
from flowq.graph.nodetool.dialect import is_set
from flowq.graph.parameters import spellings_of
from flowq.graph.plan import Step
from flowq.protocol.errors import suggestion

_NODETOOL_ONLY = {
    "timeout_seconds": ' For a time limit, set "timeout" in the node\'s "flowq" entry.',
    "entities": "",
}
_SAVING_TYPES = ("nodetool.image.SaveImage", "nodetool.image.SaveImageFile")


def ignored_settings(step: Step) -> list[str]:
    policy, notes = step.node.flowq, []
    if step.descriptor.runs_on != "worker":
        given = [name for name in ("tags", "retries") if getattr(policy, name)]
        notes += [f'its "{name}" have no effect, since it does not run on workers.' for name in given]
    if step.node.type == ENTRY_TYPE:
        notes += [f'"{name}" is ignored, since no Input node in this subgraph has that name.' for name in step.settings]
    if step.node.type == "nodetool.text.FormatText" and not step.settings.get("template"):
        only_variables = all(link.role == "value" and link.handle != "template" for link in step.links)
        if step.links and only_variables:
            notes.append('its "template" is empty, so it gives empty text and its variables have no effect.')
    if step.node.type in _SAVING_TYPES:
        if is_set(step.settings.get("folder")) or any(link.handle == "folder" for link in step.links):
            notes.append('its "folder" has no effect. Images go to the job\'s output folder, which --out names.')
        if step.settings.get("overwrite"):
            notes.append('"overwrite" has no effect. Each item\'s file has a name of its own.')
    if step.descriptor.engine:
        used = {link.handle for link in step.links} | {name for name, value in step.settings.items() if value}
        notes += [
            f'"{name}" is NodeTool\'s, and has no effect.{hint}'
            for name, hint in _NODETOOL_ONLY.items()
            if name in used
        ]
    return notes


def ignored_params(graph: Graph) -> list[str]:
    """Warnings for saved parameters that name no input. One that is given with the job is refused instead."""
    names = {name for spellings in spellings_of(graph).values() for name in spellings}
    return [
        f'The saved parameter "{name:.100}" names no input and is ignored.{suggestion(name, names)}'
        for name in graph.params
        if name not in names
    ]
