"""The `flowq` command. Its modules import what they need inside their commands, so that `--help` is quick."""

from flowq.garbage import collect_seldom


def main() -> None:
    collect_seldom()
    from flowq.cli.app import main as run

    run()
