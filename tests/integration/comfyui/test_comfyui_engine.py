import json
import time
from unittest import mock

import httpx
import PIL.Image
import pytest

import flowq
from comfyui_stand_in import comfyui, expected, node, text_to_image
from flowq.nodes.generation.metadata import read_record
from flowq.nodes.generation.models import resolve_model
from flowq.pinning.files import LocalFiles
from flowq.protocol.errors import Cancelled, ServerAway, ServerLacks
from flowq_worker.engines.comfyui.errors import ComfyUIError
from flowq_worker.engines.comfyui.server import server_at
from image_bench import Bench, distance


@pytest.fixture
def server(monkeypatch, request):
    with comfyui(**getattr(request, "param", {})) as server:
        monkeypatch.setenv("FLOWQ_COMFYUI_URL", server.url)
        yield server
    server_at.cache_clear()


@pytest.fixture
def bench(server):
    return Bench()


@pytest.fixture
def model(tmp_path):
    def resolved(graph=None, **changed):
        (tmp_path / "flow.json").write_text(json.dumps((graph or text_to_image()) | changed))
        return resolve_model("comfyui:flow.json", LocalFiles(tmp_path))

    return resolved


def colour(image):
    return image.to_pil().getpixel((0, 0))


def until(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.mark.parametrize("server", [{"websocket": True}, {"websocket": False}], indirect=True)
def test_each_item_of_a_batch_gets_its_own_prompt_and_seed(bench, server, model):
    items = [{"prompt": "a fox", "seed": 1}, {"prompt": '猫 "{x}"', "seed": 1}, {"prompt": "a fox", "seed": 2**64 - 1}]
    assert list(map(colour, bench.batch(items, model=model()))) == [expected(**item) for item in items]
    assert bool(bench.sent("node_progress")) == bool(bench.sent("output_update")) == server.websocket


def test_what_is_not_given_stays_as_the_workflow_has_it_whatever_ran_before(bench, server, model):
    given = {"width": 64, "height": 16, "num_inference_steps": 9, "guidance_scale": 2.5, "scheduler": "dpmpp_2m"}
    bench.draw(model=model(), negative_prompt="rain", **given)
    image = bench.draw(model=model(), prompt="a fox", seed=3)
    seen = [
        (
            graph["unwanted"]["inputs"]["text"],
            *graph["size"]["inputs"].values(),
            *tuple(graph["sample"]["inputs"][name] for name in ("steps", "cfg", "sampler_name")),
        )
        for graph in server.ran
    ]
    assert seen == [("rain", 64, 16, 1, 9, 2.5, "dpmpp_2m"), ("smudges", 48, 32, 1, 4, 6, "euler")]
    assert image.metadata == {
        "asked": {"model": "comfyui:flow.json", "hash": mock.ANY},
        "prompt": "a fox", "negative_prompt": "smudges", "seed": 3, "model": "ink.safetensors",
        "width": 48, "height": 32, "steps": 4, "guidance": 6,
    }  # fmt: skip


def test_the_servers_png_keeps_its_graph_and_gains_the_record(bench, server, model):
    image = bench.draw(model=model(), prompt="a fox")
    assert json.loads(image.to_pil().info["prompt"]) == server.ran[0]
    assert read_record(image.to_bytes())["prompt"] == "a fox"


def test_a_refiner_takes_over_at_the_same_share_of_the_steps(bench, server, model):
    graph = text_to_image()
    links = {name: value for name, value in graph["sample"]["inputs"].items() if isinstance(value, list)}
    graph["base"] = node("KSamplerAdvanced", noise_seed=1, steps=25, start_at_step=0, end_at_step=20, **links)
    links["latent_image"] = ["base", 0]
    graph["sample"] = node("KSamplerAdvanced", noise_seed=0, steps=25, start_at_step=20, end_at_step=10000, **links)
    bench.draw(model=model(graph), num_inference_steps=10)
    ranges = [
        [server.ran[0][key]["inputs"][name] for name in ("start_at_step", "end_at_step")] for key in ("base", "sample")
    ]
    assert ranges == [[0, 8], [8, 10000]]


@pytest.mark.parametrize("saver", [{}, {"save": node("PreviewImage", images=["decode", 0])}])
def test_an_image_is_remade_from_its_record_after_the_servers_files_were_cleared(bench, server, model, saver):
    image = bench.draw(model=model(**saver), prompt="a fox", format="jpeg")
    server.files.clear()
    bench.draw(model=model(**saver), prompt="an owl")
    assert bench.draw(**read_record(image.to_bytes())) == image


def test_an_input_image_is_uploaded_and_found_under_the_servers_name_for_it(bench, server, model):
    redrawing = model(photo=node("LoadImage", image="example.png"), size=node("VAEEncode", pixels=["photo", 0]))
    photo = PIL.Image.linear_gradient("L").rotate(90).resize((40, 24)).convert("RGB")
    for _ in range(2):
        assert (
            distance(bench.redraw(photo, model=redrawing, strength=0.4), photo.transpose(PIL.Image.FLIP_LEFT_RIGHT))
            == 0
        )
        server.uploads = dict.fromkeys(server.uploads, b"other bytes under that name")
        server_at.cache_clear()  # Another slot, which uploads the file too.
        bench.models.clear()
    assert server.ran[0]["sample"]["inputs"]["denoise"] == 0.4


def test_a_setting_with_no_place_in_the_workflow_is_refused_not_dropped(bench, model):
    with pytest.raises(flowq.PermanentError, match=r'flow\.json: "image" has no place'):
        bench.redraw(PIL.Image.new("RGB", (16, 16)), model=model())


def test_a_setting_whose_place_is_not_known_is_recorded_as_empty(bench, tmp_path):
    unbound = {name: [] for name in ("steps", "guidance", "width", "height")}
    (tmp_path / "flow.json").write_text(json.dumps({"graph": text_to_image(), "bindings": unbound}))
    image = bench.draw(model=resolve_model("comfyui:flow.json", LocalFiles(tmp_path)))
    assert (image.metadata["steps"], image.metadata["guidance"]) == (None, None)
    assert read_record(image.to_bytes()).keys().isdisjoint(["num_inference_steps", "guidance_scale", "width"])


def test_a_wrong_setting_is_final_but_what_one_server_lacks_is_not(bench, model):
    with pytest.raises(flowq.PermanentError, match=r"node size \(EmptyLatentImage\).*smaller than min"):
        bench.draw(model=model(), width=8, height=8)
    with pytest.raises(ServerLacks, match=r"node sample \(KSampler\).*sampler_name: 'oiler'"):
        bench.draw(model=model(), scheduler="oiler")
    with pytest.raises(ServerLacks, match=r"absent\.safetensors.*Install what it lacks"):
        bench.draw(model=model(text_to_image("absent.safetensors")))
    with pytest.raises(ServerLacks, match="Node 'Sharpen' not found"):
        bench.draw(model=model(decode=node("Sharpen", samples=["sample", 0])))


def test_a_broken_branch_is_a_failure_though_the_server_answers_200(bench, server, model):
    server.allowance = 0
    with pytest.raises(flowq.PermanentError, match="node tiny"):
        also = node("SaveImage", filename_prefix="also", images=["tiny", 0])
        bench.draw(model=model(tiny=node("EmptyLatentImage", width=1), also=also) | {"outputs": ["save", "also"]})
    until(lambda: not (server.running or server.pending))
    assert server.ran == []


def test_a_node_that_raises_is_named(bench, model):
    with pytest.raises(ComfyUIError, match=r"node sample \(KSampler\): RuntimeError: boom$"):
        bench.draw(model=model(), prompt="explode")


def test_cancelling_takes_back_the_running_prompt_and_the_waiting_ones(bench, server, model):
    server.allowance = 0
    bench.cancelled = lambda: len(server.pending) == 2
    with pytest.raises(Cancelled):
        bench.batch([{}] * 3, model=model())
    assert (len(server.interrupted), server.pending, server.ran) == (1, [], [])


def test_cancelling_leaves_another_clients_prompt_running(bench, server, model):
    server.allowance = 0
    theirs = httpx.post(f"{server.url}/prompt", json={"prompt": text_to_image()}, trust_env=False).json()["prompt_id"]
    bench.cancelled = lambda: bool(server.pending and server.running)
    with pytest.raises(Cancelled):
        bench.draw(model=model())
    assert ([entry[1] for entry in server.running], server.pending, server.interrupted) == ([theirs], [], [])


def test_a_prompt_lost_in_a_restart_is_not_waited_for(bench, server, model):
    server.allowance = 0
    bench.cancelled = lambda: server.running and server.restart()
    with pytest.raises(ServerAway, match="lost the prompt"):
        bench.draw(model=model())


def test_a_server_that_is_down_is_named_without_its_password(bench, server, model, monkeypatch):
    monkeypatch.setenv("FLOWQ_COMFYUI_URL", server.url.replace("//", "//me:secret@"))
    bench.draw(model=model())
    server.stop()
    with pytest.raises(ServerAway, match=f"ComfyUI at {server.url} does not answer"):
        bench.draw(model=model())
