"""The `flowq` command. Its modules import what they need inside their commands, so that `--help` is quick."""

from flowq.garbage import defer_collection


def main() -> None:
    defer_collection()
    from flowq.cli.app import main as run

    run()
