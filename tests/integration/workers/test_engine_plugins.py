"""The engine of docs/reference/engines.md, installed as a package would be."""

import os
import re
import tomllib

import PIL.Image
import pytest

from checkout import DOCS

PAGE = (DOCS / "reference/engines.md").read_text(encoding="utf-8")
CODE, PROJECT = (re.search(rf"```{kind}\n(.*?)```", PAGE, re.DOTALL)[1] for kind in ("python", "toml"))
WITH_WEIGHTS = """
import hashlib, pathlib

class Vouched(Stripes):
    loaded = None

class VouchedPlugin(StripesPlugin):
    def weights(self, model):
        return model.partition(":")[2]

    def identify(self, name):
        return flowq.Fingerprint(hashlib.sha256(pathlib.Path(name).read_bytes()).hexdigest(), 0)

    def load(self, model, device, wanted, options):
        engine = Vouched()
        engine.loaded = {self.weights(model): self.identify(self.weights(model))}
        return engine

StripesPlugin = VouchedPlugin
"""


@pytest.fixture
def install(shell):
    def install(code):
        (record := shell.folder / "site/stripes-1.dist-info").mkdir(parents=True)
        (record.parent / "stripes.py").write_text(code)
        (record / "METADATA").write_text("Metadata-Version: 2.1\nName: stripes\nVersion: 1\n")
        [(group, entries)] = tomllib.loads(PROJECT)["project"]["entry-points"].items()
        (record / "entry_points.txt").write_text(f"[{group}]\nstripes = {entries['stripes']}\n")
        shell.env["PYTHONPATH"] = os.pathsep.join(filter(None, [str(record.parent), shell.env.get("PYTHONPATH")]))
        (shell.folder / "prompts.txt").write_text("a fox\n")

    return install


def test_an_installed_engine_draws_records_what_it_used_and_refuses_what_it_does_not_take(shell, install):
    install(CODE)
    command = ("generate", "prompts.txt", "--model", "stripes")
    shell.flowq(*command, "--sweep", "steps=4,100", "--set", "stripes.grey=true", "--workers", 1, "--out", "out")

    lines = shell.lines("out/manifest.jsonl")
    assert [(line["steps"], line["guidance"], line["stripes.grey"]) for line in lines] == [
        (4, None, True),
        (64, None, True),
    ]
    with PIL.Image.open(shell.folder / "out" / lines[0]["file"]) as image:
        assert (image.size, image.mode, len(image.getcolors())) == ((64, 64), "L", 4)
    refused = shell.flowq(*command, "--guidance", 3, "--set", "stripes.gray=true", status=2).stderr
    assert '"guidance_scale" does not apply to the stripes engine' in refused
    assert 'has no "stripes.gray"' in refused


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
