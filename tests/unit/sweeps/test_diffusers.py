import pytest

from flowq.protocol.errors import FlowqError
from image_bench import distance
from tiny_pipeline import needs_diffusers

pytestmark = needs_diffusers
RED, BLUE, WHITE = (200, 0, 0), (0, 0, 200), (255, 255, 255)


@pytest.fixture(autouse=True)
def pictures(write):
    for name, colour in (("red", RED), ("blue", BLUE), ("white", WHITE)):
        write(f"{name}.png", colour, (64, 64))


def test_one_table_draws_redraws_inpaints_and_follows_a_controlnet(generate, tmp_path):
    import tiny_families

    pipeline = tiny_families.build("sd")
    pipeline.save_pretrained(tmp_path / "sd")
    tiny_families.controlnet_for(pipeline.unet).save_pretrained(tmp_path / "net")
    table = "prompt,photo,hole,edges\nx,,,\nx,,,red.png\nx,,,blue.png\nx,red.png,,\nx,red.png,white.png,\n"
    small = {"model": "./sd", "size": "32x32"}
    flags = "--steps 2 --map image=photo --map mask=hole --map control=edges"
    images = generate(f"{flags} --controlnet ./net", table, **small).images()
    assert len({image.to_pil().tobytes() for image in images}) == 5
    assert ["controlnet" in image.metadata for image in images] == [False, True, True, False, False]
    assert distance(images[0], generate("--prompt x --steps 2", **small).images()[0]) == 0
    with pytest.raises(FlowqError, match=r'row 2 .*cannot follow "control"'):
        generate(flags, table, **small)
    with pytest.raises(FlowqError, match="--map control=COLUMN"):
        generate("--prompt x --controlnet ./net", **small)
    with pytest.raises(FlowqError, match=r'row 1 .*cannot look at "references"'):
        generate("--map image=a --map image=b", "prompt,a,b\nx,red.png,blue.png\n", **small)


def test_a_model_that_edits_looks_at_each_of_a_rows_images(generate, tmp_path):
    import tiny_families

    tiny_families.build("klein").save_pretrained(tmp_path / "klein")
    table = "prompt,a,b\nx,,\nx,red.png,\nx,red.png,blue.png\nx,red.png,white.png\n"
    flags = "--steps 1 --map image=a --map image=b"
    images = generate(flags, table, model="./klein", size="64x64").images()
    assert len({image.to_pil().tobytes() for image in images}) == 4
