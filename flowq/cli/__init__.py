"""The `flowq` command. Its modules import what they need inside their commands, so that `--help` is quick."""


def main() -> None:
    from flowq.cli.app import main as run

    run()
