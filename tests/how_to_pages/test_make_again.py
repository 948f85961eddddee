import PIL.Image
import PIL.PngImagePlugin

INFOTEXT = """a (red:1.2) kite
Negative prompt: blurry
Steps: 12, Sampler: Euler a, CFG scale: 5, Seed: 9, Size: 96x64, Model: ink, Clip skip: 2"""


def test_an_image_is_made_again_from_its_file_its_manifest_or_another_tools_record(how_to):
    page = how_to("make-again")
    record = PIL.PngImagePlugin.PngInfo()
    record.add_text("parameters", INFOTEXT)
    PIL.Image.new("RGB", (96, 64)).save(page.folder / "found.png", pnginfo=record)
    page.run()

    def fields(folder, *names):
        return [tuple(line[name] for name in names) for line in page.lines(f"{folder}/manifest.jsonl")]

    assert fields("large", "file", "prompt", "seed", "width") == [("images/2-1-large.png", "a fox in snow", 1, 256)]
    assert fields("herons", "sha256") == fields("drafts", "sha256")[:2]
    assert fields("found", "prompt", "negative_prompt", "steps", "width", "seed") == [
        ("a (red:1.2) kite", "blurry", 12, 96, seed) for seed in (9, 10)
    ]
