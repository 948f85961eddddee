"""What an image inherits from those that it was made from, as the kernel works it out."""

import PIL.Image
import pytest

import ancestry_nodes as kin
import flowq
from flowq.protocol.values import pack
from simulator import simulate

PROMPTS = ["a fox", "a heron", "a snail"]
ROW = ("prompt", "seed", "row", "columns", "n", "made_from", "output_name")


@flowq.node("kin.Labels")
def labels(prompt: str, seed: int = 7) -> dict:
    return {"columns": {"sku": prompt[2:]}, "n": seed - 7, "output_name": f"shop/{prompt[2:]}{seed}"}


def drawn(prompts=PROMPTS, seeds=None):
    flow = flowq.Workflow()
    each = flow.add("nodetool.control.ForEach", input_list=prompts)
    prompt, seed = each["output"], flow.each(seeds) if seeds else 7
    if seeds:
        prompt = prompts[0]
    settings = {"model": "procedural", "width": 32, "height": 32, "prompt": prompt, "seed": seed}
    noted = {"row": 0 if seeds else each["index"], "labels": flow.add(labels, prompt=prompt, seed=seed)}
    return flow, flow.add("nodetool.image.TextToImage", id="image", **settings, **noted)


def rows_of(flow, made, **options):
    flow.output("made", made)
    return [image.metadata for image in simulate(flow, **options).values("made")]


def expected(number, name="made"):
    sku = PROMPTS[number][2:]
    return dict(zip(ROW, (PROMPTS[number], 7, number, {"sku": sku}, 0, "image", f"shop/{sku}7-{name}"), strict=True))


def row_in(metadata):
    return {name: metadata[name] for name in ROW if name in metadata}


@pytest.mark.parametrize(
    "node",
    ["nodetool.image.Scale", "lib.pillow.enhance.Sharpen", kin.invert, kin.cached, kin.batched, kin.forward],
    ids=["scale", "sharpen", "PIL", "flowq.Image", "batched", "forwarded"],
)
def test_an_image_keeps_its_ancestors_row_through_any_node_and_through_two(node):
    flow, image = drawn()
    made = rows_of(flow, flow.add(kin.invert, image=flow.add(node, image=image)), shuffle=3)
    assert list(map(row_in, made)) == [expected(number) for number in range(3)]
    assert made[0]["model"] == "procedural" and "width" not in made[0]


def test_plumbing_passes_ancestry_on():
    flow, image = drawn()
    listed = flow.add("nodetool.control.Collect", input_item=flow.add(kin.invert, image=image))
    later = flow.each(flow.add("nodetool.list.RepeatEach", input_list=listed, times=2))
    names = [metadata["output_name"] for metadata in rows_of(flow, flow.add("nodetool.image.Scale", image=later))]
    assert names[:3] == ["shop/fox7-made", "shop/fox7-made-001", "shop/heron7-made-002"]


def test_each_of_several_descendants_has_a_name_of_its_own():
    flow, image = drawn(PROMPTS[:1])
    made = rows_of(flow, flow.add(kin.turns, image=image), window=1)
    assert list(map(row_in, made)) == [expected(0, "made-000"), expected(0, "made-001")]


def test_no_node_sees_what_is_inherited_so_no_hash_holds_it():
    flow, image = drawn()
    made = flow.add(kin.invert, id="invert", image=image)
    flow.output("seen", flow.add(kin.seen, image=made))
    flow.output("text", flow.add("nodetool.text.FormatText", template="{{ i.metadata }}{{ i.keys()|length }}", i=made))
    job = simulate(flow, trace=True)
    assert job.values("seen") == [[]] * 3 and job.values("text") == ["{}7"] * 3
    assert not any(b"sku" in pack(payload) for _, _, payload in job.messages["image", "output"][:3])


def test_a_redrawn_image_has_its_own_prompt_and_seed_beside_the_first_ancestors():
    flow, image = drawn()
    for prompt in ("in ink", "in gold"):
        image = flow.add("nodetool.image.ImageToImage", model="procedural", prompt=prompt, seed=9, image=image)
    made = rows_of(flow, flow.add(kin.invert, image=image))[1]
    assert row_in(made) == expected(1) | {"prompt": "in gold", "seed": 9}
    assert (made["ancestor_prompt"], made["ancestor_seed"]) == ("a heron", 7)


def test_a_node_that_gives_a_prompt_of_its_own_gets_no_settings_of_its_ancestor():
    flow, image = drawn()
    made = rows_of(flow, flow.add(kin.redraw, image=image))[0]
    assert not made.keys() & {"seed", "model", "steps"}
    assert (made["prompt"], made["ancestor_prompt"], made["columns"]) == ("its own", "a fox", {"sku": "fox"})


def test_a_generator_with_a_row_of_its_own_does_not_take_its_sources():
    flow, image = drawn()
    made = rows_of(flow, flow.add("nodetool.image.ImageToImage", model="procedural", image=image, row=40))[1]
    assert not made.keys() & {"columns", "n", "made_from", "output_name"} and made["ancestor_prompt"] == "a heron"


@pytest.mark.parametrize("seeds", [None, [7, 8]])
def test_of_several_ancestors_only_what_all_agree_on_is_kept(seeds):
    flow, image = drawn(seeds=seeds)
    flow.output("made", flow.add(kin.blend, images=flow.add("nodetool.control.Collect", input_item=image)))
    [made] = simulate(flow).values("made")
    shared = {"prompt": "a fox", "row": 0, "columns": {"sku": "fox"}} if seeds else {"seed": 7, "n": 0}
    assert row_in(made["blended"].metadata) == shared | {"made_from": "image"}


def test_a_logo_from_a_file_has_no_say_and_a_pasted_image_none_against_the_one_below(tmp_path):
    PIL.Image.new("RGB", (8, 8)).save(logo := tmp_path / "logo.png")
    flow, image = drawn()
    flow.output("blend", flow.add(kin.blend, images=[image], logo=str(logo)))
    flow.output("paste", flow.add("nodetool.image.Paste", image=str(logo), paste=image))
    stamp = flow.add("nodetool.image.TextToImage", model="procedural", prompt="a stamp", width=16, height=16)
    flow.output("stamped", flow.add("nodetool.image.Paste", image=flow.add(kin.invert, image=image), paste=stamp))
    job = simulate(flow)
    assert row_in(job.values("stamped")[2].metadata) == expected(2, "stamped")
    blended = job.values("blend")[2]["blended"].metadata
    assert row_in(blended) == expected(2, "blend") and "source" not in blended
    assert job.values("paste")[2].metadata == {"name": "logo", "source": "logo.png"}


def test_among_many_an_image_is_traced_by_its_bytes_or_its_metadata_and_never_by_its_place():
    flow, image = drawn()
    flow.output("made", flow.add(kin.each, images=flow.add("nodetool.control.Collect", input_item=image)))
    [made] = simulate(flow).values("made")
    assert [image.metadata.get("columns") for image in made] == [{"sku": "snail"}, {"sku": "fox"}, None]


def test_a_stream_node_that_emits_after_each_item_passes_on_that_items_row():
    flow, image = drawn()
    assert list(map(row_in, rows_of(flow, flow.add(kin.emit, image=image)))) == list(map(expected, range(3)))


@pytest.mark.parametrize(("labelled", "rows"), [(False, [None, None]), (True, [0, 1])])
def test_a_stream_node_that_holds_items_back_is_not_given_the_wrong_row(labelled, rows):
    flow, image = drawn()
    assert [made.get("row") for made in rows_of(flow, flow.add(kin.late, image=image, labelled=labelled))] == rows


def test_a_photo_passes_on_its_source_and_not_the_name_of_its_file(tmp_path):
    PIL.Image.new("RGB", (8, 8)).save(tmp_path / "cat.png")
    flow = flowq.Workflow()
    photo = flow.add("nodetool.image.LoadImageFolder", folder=str(tmp_path))["image"]
    assert rows_of(flow, flow.add(kin.invert, image=photo)) == [{"source": f"{tmp_path}/cat.png"}]


def test_a_contact_sheet_even_of_one_image_inherits_nothing():
    flow, image = drawn(PROMPTS[:1])
    sheet = flow.add("flowq.image.ContactSheet", images=flow.add("nodetool.control.Collect", input_item=image))
    assert rows_of(flow, flow.add(kin.invert, image=sheet)) == [{"page": 1}]
