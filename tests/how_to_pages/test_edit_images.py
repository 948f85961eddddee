import hashlib

import PIL.Image

import tiny_pipeline

pytestmark = tiny_pipeline.needs_diffusers

ROWS = (("loft", "velvet"), ("cabin", "leather"))


def test_each_row_is_inpainted_controlled_and_edited_with_its_own_files(how_to):
    import tiny_families

    page = how_to("edit-images", replace={" --out ": " --steps 2 --out "})
    (sd := tiny_families.build("sd")).save_pretrained(page.folder / "sd15")
    tiny_families.controlnet_for(sd.unet).save_pretrained(page.folder / "depth-controlnet")
    tiny_families.build("klein").save_pretrained(page.folder / "flux2-klein")
    hashes = {}
    for number, (room, fabric) in enumerate(ROWS):
        for name in (f"photos/{room}", f"masks/{room}", f"depth/{room}", f"fabrics/{fabric}"):
            (path := page.folder / f"{name}.png").parent.mkdir(exist_ok=True)
            picture = PIL.Image.new("RGB", (96, 64), "black")
            picture.paste("white", (0, 0, 20 + 5 * len(hashes), 40 + number))
            picture.save(path)
            hashes[name] = hashlib.sha256(path.read_bytes()).hexdigest()
    page.run()

    made = (page.lines(f"{out}/manifest.jsonl") for out in ("inpainted", "controlled", "edited"))
    for (room, fabric), inpainted, controlled, edited in zip(ROWS, *made, strict=True):
        assert (inpainted["mask"], inpainted["strength"]) == (hashes[f"masks/{room}"], 1)
        assert controlled["control"] == hashes[f"depth/{room}"]
        assert controlled["pipeline.controlnet_conditioning_scale"] == 0.7
        assert edited["references"] == [hashes[f"fabrics/{fabric}"]]
        assert edited["prompt"].startswith(f"Replace the sofa with {inpainted['prompt']}")
        for line in (inpainted, controlled, edited):
            assert (line["width"], line["height"], line.get("notes")) == (96, 64, None)
