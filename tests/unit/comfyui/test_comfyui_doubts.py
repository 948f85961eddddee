"""What is not known to be right is warned of and left out of the record, and what 0.1.0 drew can still be drawn."""

import pytest

import flowq
from comfyui_graphs import Sent, model_in, node, plain, redrawing, sampler, saving
from flowq.nodes.generation.comfyui.binding.writing import bind
from flowq.nodes.generation.comfyui.first_release import bind_or_as_before
from flowq.nodes.generation.comfyui.review.checking import review

PHOTO = {"type": "image", "sha256": "0" * 64, "size": 1, "format": "png", "width": 64, "height": 96}
WIDE = {"width": 1024, "height": 256}


def warnings(model, **inputs):
    return " ".join(review({"model": model, "prompt": "a fox"} | inputs, []).warnings)


def recorded(model, **inputs):
    used = Sent(model, **inputs).used
    return used["width"], used["height"]


def through(folder, kind, **inputs):
    encode = node("VAEEncode", pixels="@fit", vae="@load:2")
    return model_in(folder, redrawing(fit=node(kind, image="@photo", **inputs), size=encode))


@pytest.mark.parametrize("mode", [{"method": "keep proportion"}, {"keep_proportion": True}, {"scale_option": "width"}])
def test_a_resize_that_keeps_the_proportion_gives_a_known_size_only_to_a_picture_of_that_shape(tmp_path, mode):
    model = through(tmp_path, "FitResize", width=512, height=512, **mode)
    assert recorded(model, image=PHOTO) == recorded(model, **WIDE) == (None, None)
    assert "may draw at another size" in warnings(model, **WIDE)
    assert recorded(model, image=PHOTO, **WIDE) == (1024, 256)
    assert warnings(model, image=PHOTO, **WIDE) == ""


@pytest.mark.parametrize("mode", [{"method": "fill / crop"}, {"keep_proportion": False}, {"upscale_method": "area"}])
def test_a_resize_that_gives_the_very_size_is_recorded_without_a_warning(tmp_path, mode):
    model = through(tmp_path, "FitResize", width=512, height=512, **mode)
    assert (recorded(model, image=PHOTO), warnings(model, **WIDE)) == ((512, 512), "")


def test_a_side_of_zero_is_not_recorded_as_the_size(tmp_path):
    assert recorded(through(tmp_path, "ImageScale", width=0, height=512), image=PHOTO) == (None, None)


@pytest.mark.parametrize("kind", ["ImagePadForOutpaint", "Mystery"])
def test_a_node_before_the_sampler_that_is_not_known_to_keep_the_size_is_warned_of(tmp_path, kind):
    model = through(tmp_path, kind, left=64)
    assert f"node fit ({kind}) may change it" in warnings(model, image=PHOTO, **WIDE)
    assert recorded(model, image=PHOTO, **WIDE) == (None, None)


def test_a_size_that_does_not_follow_is_warned_of_until_it_is_set(tmp_path):
    frame = node("Frame", image="@save_pixels", width=600, height=700)
    model = model_in(tmp_path, plain(frame=frame, save=node("SaveImage", filename_prefix="a", images="@frame")))
    assert "stays at 600x700" in warnings(model, **WIDE)
    assert warnings(model) == warnings(model, engine_inputs={"frame.width": 9}, **WIDE) == ""


def test_a_sampler_that_the_prompt_does_not_reach_is_warned_of(tmp_path):
    odd = node("Encoder", words="a stork", clip="@load:1")
    model = model_in(tmp_path, plain(odd=odd, other=sampler(positive="@odd"), **saving("more", "other")))
    assert '"prompt" does not reach the sampler other' in warnings(model)


def cropping(folder):
    crop = node("ImageCrop", image="@save_pixels", width=200, height=200, x=8, y=8)
    return model_in(folder, plain(crop=crop, save=node("SaveImage", filename_prefix="a", images="@crop")))


def test_a_slot_draws_what_only_the_first_release_accepted_in_its_way_with_a_warning(tmp_path):
    inputs = {"model": cropping(tmp_path), "prompt": "a fox", "seed": 7, **WIDE}
    with pytest.raises(flowq.FlowqError, match="would not follow"):
        bind(inputs)
    with pytest.raises(flowq.FlowqError, match="flowq resume"):
        review(inputs, [])
    bound = bind_or_as_before(inputs)
    assert bound.graph["size"]["inputs"] == {**WIDE, "batch_size": 1}
    assert (bound.graph["yes"]["inputs"]["text"], bound.graph["crop"]["inputs"]["width"]) == ("a fox", 200)
    assert bound.outputs[0].used.items() >= {"prompt": "a fox", "seed": 7, **WIDE}.items()
    assert "0.1.0" in bound.warning
    assert bound.notes == (bound.warning,)


@pytest.mark.parametrize("more", [{"engine_inputs": {"draw.steps": 3}}, {"image": PHOTO}, {"scheduler": "Euler a"}])
def test_a_slot_still_refuses_what_the_first_release_could_not_draw(tmp_path, more):
    with pytest.raises(flowq.FlowqError, match="has no place"):
        bind_or_as_before({"model": cropping(tmp_path), "prompt": "a fox", "seed": 7, **WIDE, **more})
