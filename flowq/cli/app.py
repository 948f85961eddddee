"""The commands in the order of the help page, and the one place where an error becomes an exit status."""

import copy
import signal
import sys
from typing import Annotated

import typer

import flowq
from flowq.cli import exit_status
from flowq.cli.commands import (
    chain,
    checking,
    control,
    doctor,
    exporting,
    flower,
    generate,
    images,
    listing,
    marking,
    operating,
    pruning,
    reruns,
    run,
    serving,
    worker,
)
from flowq.cli.parsing.declaring import Command, expand_groups
from flowq.cli.parsing.help import GroupWithHelp
from flowq.cli.parsing.repeats import StrictCommand, WarningCommand
from flowq.cli.terminal import discard_stdout, echo_problems
from flowq.protocol.errors import FarmUnavailable, FlowqError

_COMMANDS: dict[str, list[Command]] = {
    "Start a job": [generate.generate, run.run, checking.check, checking.nodes],
    "Follow and control jobs": [
        listing.jobs,
        listing.status,
        control.watch,
        control.pause,
        reruns.resume,
        control.cancel,
        control.priority,
        listing.failures,
        reruns.retry,
    ],
    "Review and export images": [images.images, marking.mark, reruns.redo, exporting.export, chain.chain],
    "Run a farm": [serving.up, serving.coordinator, worker.worker, flower.flower],
    "Look after a farm": [
        doctor.doctor,
        listing.workers,
        operating.drain,
        operating.unload,
        operating.timeline,
        operating.cost,
        pruning.prune,
    ],
}

app = typer.Typer(
    cls=GroupWithHelp,
    help="Batch image generation on a farm of GPUs, or on this machine with nothing set up.\n\n"
    "To try it, run: flowq generate --prompt 'a fox' --model procedural\n\n"
    "`flowq COMMAND --help` explains a command.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)

for subject, commands in _COMMANDS.items():
    for command in commands:
        app.command(
            cls=StrictCommand if command is generate.generate else WarningCommand,
            # A negative priority would be taken for an option.
            context_settings={"ignore_unknown_options": command is control.priority},
            rich_help_panel=subject,
        )(expand_groups(command))


def _show_version(asked: bool) -> None:
    if asked:
        print(f"flowq {flowq.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass


def app_for(arguments: list[str]) -> typer.Typer:
    """The app with only the command that the arguments name, if any. Typer builds every command at each start."""
    narrowed = copy.copy(app)
    named = [each for each in app.registered_commands if each.callback and [each.callback.__name__] == arguments[:1]]
    narrowed.registered_commands = named or app.registered_commands
    return narrowed


def main() -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    for stream in (sys.stdout, sys.stderr):
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="backslashreplace")
    if "--json" in sys.argv and (reconfigure := getattr(sys.stdout, "reconfigure", None)):
        reconfigure(encoding="utf-8")  # As JSON is, whatever the locale.
    try:
        app_for(sys.argv[1:])(prog_name="flowq")
    except FlowqError as error:
        echo_problems(error.problems)
        sys.exit(exit_status.FAILED if isinstance(error, FarmUnavailable) else exit_status.BAD_INPUT)
    except BrokenPipeError:
        discard_stdout()
        sys.exit(exit_status.FAILED)
