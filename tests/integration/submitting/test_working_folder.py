"""A served job's names mean nothing in a worker's working folder. Every file here is one that the test made."""

import contextvars

import PIL.ImageFont
import pytest

import flowq
from flowq.nodes.pixels import fonts
from flowq.protocol.errors import PermanentError
from flowq.protocol.roots import CONFINED
from flowq.sdk.engines.plugin import EnginePlugin
from flowq_worker.engines.weights import locations as weights
from flowq_worker.engines.weights.locations import Weights
from flowq_worker.models import confinement


def confined(function, *arguments):
    context = contextvars.copy_context()
    context.run(CONFINED.set, True)
    return context.run(function, *arguments)


@pytest.fixture
def here(tmp_path, monkeypatch):
    (tmp_path / "private/model").mkdir(parents=True)
    monkeypatch.chdir(tmp_path)
    yield "private/model"
    weights.found_by_relative_path.clear()


def test_a_job_is_not_told_that_its_lora_is_also_a_file_beside_the_worker(served):
    (served.folder / "owner/present").mkdir(parents=True)
    (served.folder / "owner/present/a.safetensors").touch()
    workflow, loras = flowq.Workflow(), [f"owner/{name}/a.safetensors" for name in ("present", "absent")]
    settings = {"prompt": "a", "model": "procedural", "width": 16, "height": 16}
    workflow.add("nodetool.image.TextToImage", lora=workflow.each(loras), **settings)
    job = served.wait(served.send(workflow)["id"])
    assert (job.status, job.assets) == ("completed", 2)


def test_a_font_beside_the_worker_is_not_installed_for_a_served_job(here, tmp_path):
    (tmp_path / "beside.ttf").write_bytes(PIL.ImageFont.load_default(10).font_bytes)
    assert fonts.installed("beside") and not confined(fonts.installed, "beside")
    assert bool(confined(fonts.installed, "DejaVuSans")) == bool(fonts.installed("DejaVuSans"))


def test_a_hub_id_means_the_hub_to_a_served_job_and_the_folder_to_any_other(here):
    confined(confinement.require_inside, here, (), EnginePlugin())
    assert not confined(Weights.named, here, "model").local
    assert Weights.named(here, "model").local


@pytest.mark.parametrize("danger", ["another thread", "an installed plugin", "a model that is loaded"])
def test_a_hub_id_is_refused_where_it_might_still_be_taken_for_the_folder(here, danger, monkeypatch):
    plugin, run = EnginePlugin(), contextvars.Context().run if danger == "another thread" else confined
    if danger == "an installed plugin":
        monkeypatch.setattr(confinement, "installed_plugins", lambda: [plugin])
    if danger == "a model that is loaded":
        Weights.named(here, "model")
    with pytest.raises(PermanentError, match="FLOWQ_ROOTS"):
        run(confinement.require_inside, here, (), plugin)
