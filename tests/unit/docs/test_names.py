"""The commands, flags and variables that the manual and flowq's own messages name exist."""

import functools
import re

import pytest
import typer.main

from checkout import CHECKOUT
from flowq.cli.app import app
from flowq.settings import Settings
from unit.docs.manual import files_under, pages

_QUOTED = re.compile(r"""'[^'\n]*'|"[^"\n]*"|(?<!\S)#.*""")
_COMMAND = re.compile(r"(?<![\w.:=-])flowq +([a-z][\w-]*)([^\n|;&)`]*)")
_BEGINS_A_COMMAND = re.compile(r"(^|[\n|;&(]) *(\w+=\S* +)*$")


@functools.cache
def flags_of(name):
    """None if there is no such command."""
    group = typer.main.get_command(app)
    if command := group.get_command(typer.Context(group), name):
        return {"--help", *(flag for option in command.params for flag in option.opts + option.secondary_opts)}
    return None


def unknown_in(code, is_shell=True):
    """In other code than a shell's, `flowq` may begin a sentence, so only flags are checked."""
    code = code.replace("\\\n", " ")
    code = _QUOTED.sub("", code) if is_shell else code
    for found in _COMMAND.finditer(code):
        name, arguments = found.groups()
        if (flags := flags_of(name)) is not None:
            used = re.findall(r"(?<![^\s\[])--[a-z][\w-]*", arguments if is_shell else arguments.partition(". ")[0])
            yield from (f"flowq {name} {flag}" for flag in used if flag not in flags)
        elif is_shell and _BEGINS_A_COMMAND.search(code[: found.start()]):
            yield f"flowq {name}"


def test_every_command_and_flag_in_a_page_exists():
    unknown = [
        f"{path.relative_to(CHECKOUT)}: {each}"
        for path, page in pages().items()
        for language, code in [*page.code_blocks, *(("sh", span) for span in page.code_spans)]
        for each in unknown_in(code, language == "sh")
    ]
    assert unknown == []


def test_every_command_and_flag_that_a_message_or_a_docstring_names_exists():
    unknown = [
        f"{path.relative_to(CHECKOUT)}: {each}"
        for path in files_under("flowq", "workers", "deploy", "examples")
        for span in re.findall(r"`(flowq [^`\n]*)`", path.read_text("utf-8", "replace"))
        for each in unknown_in(span)
    ]
    assert unknown == []


def test_every_variable_in_a_page_is_a_setting_or_is_in_the_code():
    known = {f"FLOWQ_{name.upper()}" for name in Settings.model_fields}
    for path in files_under("flowq", "workers", "deploy", "docker-compose.yml", "tests"):
        pattern = r"FLOWQ_TEST_\w+" if path.is_relative_to(CHECKOUT / "tests") else r"FLOWQ_\w+"
        known.update(re.findall(pattern, path.read_text("utf-8", "replace")) if path.suffix != ".md" else ())
    unknown = [
        f"{path.relative_to(CHECKOUT)}: {name}"
        for path, page in pages().items()
        for name in sorted(set(re.findall(r"\bFLOWQ_\w*[A-Z0-9]\b", page.text)) - known)
    ]
    assert unknown == []


@pytest.mark.parametrize(
    ("code", "unknown"),
    [
        ("flowq generate t.csv --model m \\\n  --seedz 2 --size=64 | head --lines 1", ["flowq generate --seedz"]),
        ("A=1 flowq genrate t.csv && .venv/bin/flowq status --out x", ["flowq genrate", "flowq status --out"]),
        ("flowq generate --prompt 'a --b'  # flowq then draws --all\npip install flowq torch", []),
    ],
)
def test_a_wrong_name_is_found_and_another_programs_is_not(code, unknown):
    assert list(unknown_in(code)) == unknown
