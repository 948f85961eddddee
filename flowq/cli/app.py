"""The commands in the order of the help page, and the one place where an error becomes an exit status."""

import copy
import os
import signal
import sys
from typing import Annotated

import typer

import flowq
from flowq.cli.commands import (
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
    reruns,
    run,
    serving,
)
from flowq.cli.parsing.repeats import StrictCommand, WarningCommand
from flowq.cli.terminal import echo_problems
from flowq.protocol.errors import FarmUnavailable, FlowqError

app = typer.Typer(
    help="Batch image generation on a farm of GPUs, or on this machine with nothing set up.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)

for command in (
    generate.generate,
    run.run,
    checking.check,
    listing.jobs,
    listing.status,
    control.watch,
    control.pause,
    control.resume,
    control.cancel,
    operating.priority,
    images.images,
    marking.mark,
    reruns.redo,
    reruns.failures,
    reruns.retry,
    exporting.export,
    exporting.chain,
    control.prune,
    serving.up,
    serving.coordinator,
    serving.worker,
    flower.flower,
    listing.workers,
    operating.drain,
    operating.unload,
    operating.timeline,
    operating.cost,
    checking.nodes,
    doctor.doctor,
):
    # Click would cut a summary at the width of a narrow terminal.
    summary = (command.__doc__ or "").partition(". ")[0].strip().rstrip(".") + "."
    kind = StrictCommand if command is generate.generate else WarningCommand
    # A negative priority would be taken for an option.
    settings = {"ignore_unknown_options": command is operating.priority}
    app.command(short_help=summary, cls=kind, context_settings=settings)(command)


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
    """With only the command that they name, if they name one. Typer builds every command's options at each start."""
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
        sys.exit(1 if isinstance(error, FarmUnavailable) else 2)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
