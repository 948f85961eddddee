"""docs/reference/commands.md, from the same texts as `flowq COMMAND --help`."""

import inspect
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import typer.main

from flowq.cli import exit_status
from flowq.cli.app import app
from flowq.cli.parsing.declaring import FlagGroup
from flowq.cli.parsing.help import CommandHelp, Entry, by_subject, describe
from tools.reference.markdown import anchor, blocks, bullets, code, linked, paragraph, table

_INTRODUCTION = """
This page lists every `flowq` command with its options. `flowq COMMAND --help` prints the same text, and
`flowq --version` prints the version. The [settings](settings.md#which-farm-a-command-uses) decide which farm a command
uses. With none, it uses a farm on this machine that keeps its data in `./.flowq`.
"""
_REPEATS = """
An option that takes one value should be given once. `flowq generate` refuses two different values, and the other
commands warn and use the last.
"""
_SEE_ALSO = {
    "generate": "[generating from a table](generate.md), [tables](tables.md) and [the output folder](output.md)",
    "run": "[workflows](workflows.md) and [jobs](jobs.md)",
    "status": "[why a job waits](jobs.md#why-a-job-waits) and [time, cost and bytes](jobs.md#time-cost-and-bytes)",
    "resume": "[resuming](jobs.md#resuming) and [changing a job](jobs.md#changing-a-job-that-is-under-way)",
    "failures": "[failures by cause](redo.md#failures-by-cause)",
    "images": "[fields and filters](review.md#fields)",
    "mark": "[marks](review.md#marks)",
    "redo": "[what is drawn again](redo.md#redo)",
    "export": "[the output folder](output.md) and [the call graph](call-graph.md)",
    "chain": "[the call graph](call-graph.md)",
    "up": "[the embedded farm](jobs.md#the-embedded-farm) and [the dashboard](dashboard.md)",
    "coordinator": "[coordinators](services.md#coordinators) and [security](security.md)",
    "worker": "[workers](workers.md)",
    "flower": "[Flower](services.md#flower)",
    "doctor": "[trying a model](workers.md#trying-a-model) and [the blob store](storage.md)",
    "workers": "[where a slot's time goes](monitoring.md#where-a-slots-time-goes)",
    "drain": "[draining](workers.md#draining)",
    "timeline": "[the timeline](monitoring.md#the-timeline)",
    "cost": "[costs](monitoring.md#costs)",
    "prune": "[pruning](jobs.md#pruning)",
}

_Users = Mapping[type[FlagGroup], Sequence[str]]
"""The commands that take each group of flags."""


def render() -> str:
    root: Any = typer.main.get_command(app)
    helps = {name: describe(command) for name, command in root.commands.items()}
    subjects = {subject: [each.name for each in found] for subject, found in by_subject(root.commands.values()).items()}
    groups = {group: entries for described in helps.values() for group, entries in described.groups.items()}
    users = {group: [name for name, described in helps.items() if group in described.groups] for group in groups}
    shared = {group: names for group, names in users.items() if len(names) > 1}
    parts = ["# Commands", paragraph(_INTRODUCTION)]
    for subject, names in subjects.items():
        parts.append(table((subject, ""), ((_link(name), helps[name].paragraphs[0]) for name in names)))
    parts.append("The page ends with the [shared options](#shared-options) and the [exit statuses](#exit-statuses).")
    for subject, names in subjects.items():
        parts += [f"## {subject}", *(_command(name, helps[name], shared) for name in names)]
    parts += ["## Shared options", paragraph(_REPEATS)]
    parts += [_shared_group(group, groups[group], names) for group, names in shared.items()]
    statuses = ((str(status), meaning) for status, meaning in exit_status.MEANINGS.items())
    return blocks(*parts, "## Exit statuses", table(("Status", "Meaning"), statuses))


def _command(name: str, described: CommandHelp, shared: _Users) -> str:
    own = [(group.title, entries) for group, entries in described.groups.items() if group not in shared]
    also = [f"[{group.title}]({anchor(group.title)})" for group in described.groups if group in shared]
    return blocks(
        f"### flowq {name}",
        code(described.usage, "text"),
        paragraph(linked(" ".join(described.paragraphs)) + (f" See {_SEE_ALSO[name]}." if name in _SEE_ALSO else "")),
        code("\n".join(described.examples), "sh") if described.examples else "",
        _entries(described.arguments + described.options),
        paragraph(f"It also takes these shared options: {', '.join(also)}.") if also else "",
        *(blocks(f"#### {title}", _entries(entries)) for title, entries in own),
    )


def _shared_group(group: type[FlagGroup], entries: list[Entry], commands: Sequence[str]) -> str:
    *others, last = map(_link, commands)
    purpose = linked(inspect.cleandoc(group.__doc__ or ""))
    return blocks(f"### {group.title}", paragraph(f"For {', '.join(others)} and {last}. {purpose}"), _entries(entries))


def _entries(entries: Iterable[Entry]) -> str:
    return bullets(
        f"`{each.name}`: {linked(each.help)}" + (f" Default: {linked(each.default)}." if each.default else "")
        for each in entries
    )


def _link(command: str) -> str:
    return f"[`{command}`](#flowq-{command})"
