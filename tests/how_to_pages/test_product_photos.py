import re

import PIL.Image

from farms import read_lines
from how_to import PAGES

PHOTOS = {
    "MUG-01": ("IMG_2041", (0, 0, 255)),
    "LAMP-07": ("IMG_2038", (255, 215, 0)),
    "VASE-12": ("IMG_2050", (0, 128, 128)),
}


def test_each_sku_gets_shots_of_its_own_photo_on_a_farm_over_http(how_to):
    page = how_to("product-photos", remote=True)
    page.run()

    files = sorted(str(path.relative_to(page.folder)) for path in page.folder.glob("shots/images/*/*"))
    assert files == re.findall(r"^shots/.*", (PAGES / "product-photos.md").read_text(), re.MULTILINE)
    for line in read_lines(page.folder / "shots/manifest.jsonl"):
        sku = line["columns"]["sku"]
        assert (line["file"], line["stem"]) == (f"images/{sku}/{line['n']:02}.png", PHOTOS[sku][0])
        assert line["prompt"].startswith(line["columns"]["product"]) and line["strength"] == 0.6
        with PIL.Image.open(page.folder / "shots" / line["file"]) as shot:
            is_kept = max(abs(a - b) for a, b in zip(shot.getpixel((128, 128)), PHOTOS[sku][1], strict=True)) < 4
        assert is_kept == (sku == "MUG-01")
