"""Trouble that only a card, a proxy or another's save node gives."""

import asyncio
import json

import pytest
from fastapi.responses import Response

from comfyui_stand_in import StandIn, expected, node, text_to_image
from flowq.nodes.generation.models import resolve_model
from flowq.pinning.files import LocalFiles
from flowq.protocol.errors import PermanentError, ServerAway
from flowq_worker.engines.comfyui import client as comfyui_client
from flowq_worker.engines.comfyui import health as comfyui_health
from flowq_worker.engines.comfyui import progress as comfyui_socket
from flowq_worker.engines.comfyui import server as comfyui_server
from image_bench import Bench
from servers import wait_for


class Troubled(StandIn):
    """It stands behind a proxy, which gives the `hiccups` of each path in turn. None passes the request on."""

    def __init__(self):
        super().__init__()
        self.app.middleware("http")(self._proxy)

    def reset(self, **options):
        super().reset(**options)
        self.hiccups, self.dies_after_ending, self.overwrites = {}, False, False

    async def _proxy(self, request, pass_on):
        if request.url.path == "/view" and self.overwrites:  # The line is slower than the card.
            while self.pending or self.running:
                await asyncio.sleep(0.005)
        status = (self.hiccups.get(request.url.path) or [None]).pop(0)
        return Response(None, status) if status else await pass_on(request)

    async def _execute(self, prompt_id, graph, extra, outputs):
        if not self.dies_after_ending:
            return await super()._execute(prompt_id, graph, extra, outputs)
        await self.sockets[extra["client_id"]].send_json({"type": "execution_error", "data": {"prompt_id": prompt_id}})
        while self.running:
            await asyncio.sleep(0.005)
        return None

    def _save(self, graph, output):
        if self.overwrites:
            self._counters.clear()
        return super()._save(graph, output)

    async def _stats(self):
        return {"devices": [{"type": "cuda", "vram_total": int(self.vram_gb * 2**30)}]}


@pytest.fixture(scope="module")
def stand_in():
    stand_in = Troubled()
    stand_in.start()
    yield stand_in
    stand_in.stop()


@pytest.fixture
def server(stand_in, monkeypatch):
    stand_in.reset()
    monkeypatch.setenv("FLOWQ_COMFYUI_URL", stand_in.url)
    monkeypatch.setattr(comfyui_server, "_POLL_SECONDS", 0.05)
    monkeypatch.setattr(comfyui_client, "_PROXY_PAUSES", (0, 0))
    comfyui_server.server_at.cache_clear()
    return stand_in


@pytest.fixture
def draw(server, tmp_path):
    """Draws the prompts in one call, and checks that each image is its own."""
    bench = Bench()

    def draw(*prompts, **changed):
        (tmp_path / "flow.json").write_text(json.dumps(text_to_image() | changed))
        model = resolve_model("comfyui:flow.json", LocalFiles(tmp_path))
        images = bench.batch([{"prompt": prompt} for prompt in prompts], model=model, seed=1)
        colours = [image.to_pil().convert("RGB").getpixel((0, 0)) for image in images]
        assert colours == [expected(prompt, 1) for prompt in prompts]

    return draw


@pytest.mark.timeout(20)
def test_a_server_whose_runner_dies_after_announcing_an_end_is_away(draw, server, monkeypatch):
    monkeypatch.setattr(comfyui_health, "STANDSTILL_SECONDS", 0.1)
    server.dies_after_ending, slot = True, comfyui_server.server_at(server.url)
    with pytest.raises(ServerAway, match="no progress"):
        draw("a fox")
    with pytest.raises(ServerAway, match="no progress"):
        slot.check()
    monkeypatch.setattr(comfyui_health, "STANDSTILL_SECONDS", 30)
    server.reset()
    slot.check()
    draw("a fox")


@pytest.mark.parametrize("status", [429, 502])
def test_a_proxys_hiccup_costs_no_image_and_a_lasting_one_is_the_servers_trouble(draw, server, status):
    server.hiccups = {"/view": [status] * 2}
    draw("a fox")
    server.hiccups = {"/view": [status] * 3}
    with pytest.raises(ServerAway, match=f"its proxy says {status}"):
        draw("an owl")
    draw("an owl")
    assert len(server.ran) == 2


def test_what_was_refused_as_the_server_went_is_sent_again(draw, server):
    server.hiccups = {"/prompt": [None, 404], "/view": [502] * 3}
    with pytest.raises(ServerAway):
        draw("a fox", "an owl")
    draw("a fox", "an owl")
    assert len(server.ran) == 2


def test_half_of_a_refused_prompt_is_not_taken_for_its_result_after_an_absence(draw, server, monkeypatch):
    """ComfyUI runs the sound branch of a graph whose other branch it refuses."""
    branches = {
        "second": node("ImageInvert", image=["decode", 0]),
        "keep": node("SaveImage", filename_prefix="second", images=["second", 0]),
    }
    sound = server._node_errors

    def faults(node, described):
        if ("queued", "a fox") in server.log and node["inputs"].get("images") == ["second", 0]:
            return [{"type": "value_bigger_than_max", "message": "Too large"}]
        return sound(node, described)

    monkeypatch.setattr(server, "_node_errors", faults)
    server.hiccups = {"/view": [502] * 3}
    with pytest.raises(ServerAway):
        draw("a fox", "an owl", **branches)
    wait_for(lambda: len(server.history) == 2)
    with pytest.raises(PermanentError, match="Too large"):
        draw("a fox", "an owl", **branches)


def test_a_socket_that_is_open_and_gets_nothing_is_replaced(draw, server, monkeypatch):
    draw("a fox")
    monkeypatch.setattr(comfyui_socket, "_ANSWER_SECONDS", 0)
    server.sockets.clear()
    draw("an owl")
    draw("a hare")  # The first prompt's last messages may have come late.
    assert server.sockets


def test_cards_of_one_kind_have_the_same_memory(server):
    """Or one item that ran out of memory would send all that are like it to the card that reports a little more."""
    reported = []
    for server.vram_gb in (23.4, 23.7, 24.02):
        reported.append(comfyui_server.server_at(server.url).inventory().vram_gb)
    assert reported == [24] * 3


def test_a_saver_that_reuses_a_file_name_gives_each_item_its_own_image(draw, server):
    server.overwrites, saver = True, node("SaveAnimatedWEBP", images=["decode", 0], fps=1)
    draw("a fox", "an owl", "a hare", "a stoat", save=saver)
    draw("a fox", save=saver)


def test_a_saver_that_numbers_its_own_files_keeps_the_server_busy(draw, server):
    draw("a fox", "an owl", "a hare", "a stoat", save=node("SaveAnimatedWEBP", images=["decode", 0], fps=1))
    assert server.log.index(("queued", "a stoat")) < server.log.index(("fetched", "a hare"))
