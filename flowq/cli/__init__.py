"""The `flowq` command. Start reading at `app`, which lists the commands and turns errors into exit statuses.

`commands` has a function for each, and `options` the flags that several share. `submission` and `watching` are the
two halves of every command that runs a job. `reports` words the farm's answers, and `parsing` extends Typer.
"""

from flowq.garbage import defer_collection


def main() -> None:
    defer_collection()
    from flowq.cli.app import main as run

    run()
