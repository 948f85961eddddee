import io
import json

import PIL.Image
import pytest

from comfyui_stand_in import comfyui, node, text_to_image

RED, BLUE = (200, 0, 0), (0, 0, 200)


@pytest.mark.parametrize(("header", "flags"), [("photo", "--map image=photo"), ("source.image", "")])
def test_each_rows_photo_reaches_the_workflows_loader(generate, write, monkeypatch, header, flags):
    graph = text_to_image()
    graph["source"] = node("LoadImage", image="own.png")
    graph["size"] = node("VAEEncode", pixels=["source", 0], vae=["load", 2])
    write("flow.json", json.dumps(graph)), write("red.png", RED), write("blue.png", BLUE)
    table = f"prompt,{header}\n{{a|a}},red.png\nb,blue.png\nc,red.png\n"
    with comfyui() as server:
        monkeypatch.setenv("FLOWQ_COMFYUI_URL", server.url)
        generate(f"{flags} --syntax a1111", table, model="comfyui:flow.json", size=None).run()
        sent = {it["wanted"]["inputs"]["text"]: it["source"]["inputs"]["image"] for it in server.ran}
        colours = {
            text: PIL.Image.open(io.BytesIO(server.uploads[name])).getpixel((0, 0)) for text, name in sent.items()
        }
        assert len(server.uploads) == 2
    assert {text: colour[:3] for text, colour in colours.items()} == {"a": RED, "b": BLUE, "c": RED}
