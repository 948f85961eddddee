"""A start builds only the command that it runs."""

from typer.main import get_command
from typer.testing import CliRunner

from flowq.cli.app import app, app_for


def test_a_named_command_is_built_alone_and_behaves_as_among_the_others():
    everything = list(get_command(app).commands)
    assert all(list(get_command(app_for([name, "x"])).commands) == [name] for name in everything)
    for arguments in ([], ["--help"], ["--version"], ["drian"], ["drain"], ["drain", "--help"], ["jobs", "--limt"]):
        alone, among = (CliRunner().invoke(each, arguments) for each in (app_for(arguments), app))
        assert (alone.exit_code, alone.output) == (among.exit_code, among.output)
