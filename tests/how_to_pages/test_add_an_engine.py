import PIL.Image

from stripes_engine import install_stripes


def test_an_installed_engine_draws_records_what_it_used_and_refuses_what_it_does_not_take(how_to):
    page = how_to("add-an-engine", own_farm=True)
    install_stripes(page)
    *_, refused = page.run()

    lines = page.lines("striped/manifest.jsonl")
    used = [(line["steps"], line["guidance"], line["stripes.grey"]) for line in lines]
    assert used == [(4, None, True), (64, None, True)]
    with PIL.Image.open(page.folder / "striped" / lines[0]["file"]) as image:
        assert (image.size, image.mode, len(image.getcolors())) == ((64, 64), "L", 4)
    assert '"guidance_scale" does not apply to the stripes engine' in refused.err
    assert 'has no "stripes.gray"' in refused.err
