import json
import shlex
from pathlib import Path

import PIL.Image
import pytest
import typer.main

from flowq.cli.app import app
from flowq.protocol.identity import cache_key
from flowq.sdk.registry import definitions
from flowq.sweeps import sweep as sweep_module
from flowq.sweeps.building import build
from flowq.sweeps.describing import summary
from simulator import simulate


class Command:
    """A `flowq generate` that has been parsed and checked, and whose workflow runs in this process."""

    def __init__(self, sweep, preview):
        self.sweep, self.said, self.preview = sweep, "\n".join(summary(sweep)), preview

    def run(self, **options):
        simulation = simulate(build(self.sweep), **options)
        assert not simulation.failures
        assert len(simulation.results["image"]) == self.sweep.count
        return simulation

    def images(self, **options):
        return self.run(**options).values("image")

    def inputs(self, **options):
        """What the generator is given for each image, in the order of the manifest."""
        workflow = build(self.sweep)
        given = {}

        def note(step, invocation, runtime, job_options):
            given[invocation.trail] = invocation.inputs
            return [{"output": None}], None

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("simulator._run", note)
            assert not simulate(workflow, **options).failures
        assert len(given) == self.sweep.count
        return [given[trail] for trail in sorted(given)]

    def each(self, name, **options):
        return [inputs.get(name) for inputs in self.inputs(**options)]

    def cache_keys(self):
        descriptor = definitions["nodetool.image.TextToImage"].descriptor
        return [cache_key(descriptor, inputs, None) for inputs in self.inputs()]


@pytest.fixture(scope="session")
def _flowq():
    return typer.main.get_command(app)


@pytest.fixture
def generate(tmp_path, monkeypatch, capsys, _flowq):
    """Takes the command's arguments, and the text of table.csv."""
    monkeypatch.chdir(tmp_path)
    made = []

    class Kept(sweep_module.Sweep):
        def __init__(self, options):
            super().__init__(options)
            made.append(self)

    monkeypatch.setattr(sweep_module, "Sweep", Kept)

    def command(arguments="", table=None, model="procedural", size="16x16"):
        if table is not None:
            Path("table.csv").write_text(table, encoding="utf-8")
        given = ["table.csv"] * (table is not None) + ["--model", model] * bool(model) + ["--size", size] * bool(size)
        capsys.readouterr()
        _flowq.main(["generate", *given, *shlex.split(arguments), "--dry-run", "--json"], standalone_mode=False)
        return Command(made[-1], json.loads(capsys.readouterr().out))

    return command


@pytest.fixture
def write(tmp_path):
    """Writes a text, or for a colour an image."""

    def file(name, content, size=(16, 16)):
        (path := tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, tuple):
            PIL.Image.new("RGB", size, content).save(path)
        else:
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return file
