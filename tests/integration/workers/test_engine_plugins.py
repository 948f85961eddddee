"""The engine of docs/how-to/add-an-engine.md, with weights and when it is broken."""

import pytest

from stripes_engine import CODE, install_stripes

WITH_WEIGHTS = """
import hashlib, pathlib

class Fingerprinted(Stripes):
    loaded = None

class FingerprintedPlugin(StripesPlugin):
    def weights(self, model):
        return model.partition(":")[2]

    def identify(self, name):
        return flowq.Fingerprint(hashlib.sha256(pathlib.Path(name).read_bytes()).hexdigest(), 0)

    def load(self, model, device, wanted, options):
        engine = Fingerprinted()
        engine.loaded = {self.weights(model): self.identify(self.weights(model))}
        return engine

StripesPlugin = FingerprintedPlugin
"""


@pytest.fixture
def install(shell):
    (shell.folder / "prompts.txt").write_text("a fox\n")
    return lambda code: install_stripes(shell, code)


@pytest.mark.slow
def test_an_installed_engines_images_are_cached_for_as_long_as_its_weights_are_the_same(shell, install):
    install(CODE + WITH_WEIGHTS)
    drawn = []
    for number, content in enumerate(("ink", "ink", "oil")):
        (weights := shell.folder / "weights").write_text(content)
        options = ("--model", f"stripes:{weights}", "--workers", 1, "--out", number)
        shell.flowq("generate", "prompts.txt", *options)
        drawn += [line["worker"] is not None for line in shell.lines(f"{number}/manifest.jsonl")]
    assert drawn == [True, False, True]


def test_a_broken_engine_is_named(shell, install):
    install("import no_such_module")
    said = shell.flowq("generate", "prompts.txt", "--model", "stripes", status=2).stderr
    assert "The engine stripes:StripesPlugin could not be loaded" in said
    assert "Traceback" not in said
