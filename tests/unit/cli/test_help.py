"""The help pages, and the groups of flags from which they are made."""

import re
import shlex
from typing import Annotated

import pytest
import typer
from typer.testing import CliRunner

from checkout import DOCS
from flowq.cli.app import app
from flowq.cli.parsing.declaring import FlagGroup, expand_groups, option
from flowq.cli.parsing.help import describe

COMMANDS = typer.main.get_command(app).commands
FLAGS = {
    name: {flag for param in each.params for flag in param.opts if flag[0] == "-"} for name, each in COMMANDS.items()
}


def help_of(*command):
    done = CliRunner().invoke(app, [*command, "--help"], prog_name="flowq", catch_exceptions=False)
    assert done.exit_code == 0
    return done.stdout


def flags_in(text):
    return set(re.findall(r"--[a-z][a-z-]+", text))


def test_the_first_page_lists_every_command_under_a_subject():
    page = help_of()
    assert re.findall(r"^  ([a-z]+)  +[A-Z]", page, re.MULTILINE) == list(COMMANDS)
    assert re.search(r"^Start a job:\n  generate +Make images from a table of prompts.$", page, re.MULTILINE)


@pytest.mark.parametrize("name", COMMANDS)
def test_a_commands_help_and_the_manual_explain_each_of_its_flags(name):
    manual = (DOCS / "reference/commands.md").read_text(encoding="utf-8")
    assert f"### flowq {name}\n" in manual
    assert FLAGS[name] <= flags_in(help_of(name)) & flags_in(manual)
    assert all(param.help.endswith((".", ".`")) for param in COMMANDS[name].params)


def test_usage_shows_which_arguments_are_optional_and_which_repeat():
    assert help_of("mark").startswith("Usage: flowq mark JOB [MARK] [IMAGE...] [OPTIONS]\n")
    assert help_of("retry").startswith("Usage: flowq retry JOB GROUP... [OPTIONS]\n")
    assert CliRunner().invoke(app, ["retry"]).stderr.startswith("Usage: flowq retry JOB GROUP... [OPTIONS]\n")


def test_help_names_only_flags_that_exist_and_its_examples_parse(monkeypatch):
    monkeypatch.setattr("flowq.nodes.generation.comfyui.editor.servers.describe_with", lambda _: None)
    for name, command in COMMANDS.items():
        described = describe(command)
        texts = [*described.paragraphs, *(param.help for param in command.params)]
        assert flags_in(" ".join(texts)) <= set().union(*FLAGS.values())
        for example in described.examples:
            program, named, *arguments = shlex.split(example)
            assert (program, named) == ("flowq", name)
            command.make_context(name, arguments)


def test_a_command_gets_a_groups_flags_and_inherited_ones_as_one_object():
    class Size(FlagGroup):
        width: Annotated[int, option("N", "Across.")] = 3

    class Box(Size):
        depth: Annotated[int, option("N", "Back.")] = 4

    def draw(name: str, *, box: Box):
        print(name, vars(box))

    (program := typer.Typer()).command()(expand_groups(draw))
    assert CliRunner().invoke(program, ["crate", "--depth", "9"]).stdout == "crate {'depth': 9, 'width': 3}\n"
