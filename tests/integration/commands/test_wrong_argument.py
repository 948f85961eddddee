"""A first argument that belongs to another flag or command."""

import pytest

from farms import Shell


@pytest.mark.parametrize(
    ("arguments", "advice"),
    [
        (["generate", "a red fox", "--model", "procedural"], "write --prompt before it."),
        (["generate", "my birds.csv", "--model", "procedural"], "does not exist. Check the path."),
        (["run", "prompts.csv"], "use `flowq generate`."),
    ],
)
def test_the_refusal_says_where_the_argument_belongs(tmp_path, request, arguments, advice):
    shell = Shell(tmp_path / "shell")
    request.addfinalizer(shell.close)
    (shell.folder / "prompts.csv").write_text("prompt\na fox\n")
    assert shell.flowq(*arguments, status=2).stderr.rstrip().endswith(advice)
