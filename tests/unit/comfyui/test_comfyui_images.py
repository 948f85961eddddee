"""Which loader gets a source image, a mask or a control image, and in what form."""

import pytest

import flowq
from comfyui_graphs import (
    BLUE,
    CLEAR_RED,
    halves,
    inpainting,
    node,
    plain,
    redrawing,
    sampler,
    uploaded,
)


def test_an_image_is_laid_on_white_unless_its_transparency_is_the_mask(send):
    photo = halves(CLEAR_RED, BLUE)
    assert uploaded(send(redrawing(), image=photo), "photo") == ((255, 255, 255), BLUE[:3])
    for size in ({}, {"target_width": 64, "target_height": 32}):
        assert uploaded(send(inpainting(), image=photo, **size), "photo") == (CLEAR_RED, BLUE)


@pytest.mark.parametrize(
    ("graph", "loader", "ends"),
    [
        (inpainting(), "photo", ((0, 0, 255, 0), BLUE)),
        (inpainting("@flip", flip=node("InvertMask", mask="@photo:1")), "photo", (BLUE, (0, 0, 255, 0))),
        (inpainting("@m", m=node("LoadImageMask", image="m.png", channel="alpha")), "m", ((0, 0, 255, 0), BLUE)),
        (inpainting("@m", m=node("LoadImageMask", image="m.png", channel="red")), "m", ((255,) * 3, (0,) * 3)),
    ],
)
def test_what_is_white_in_a_mask_is_redrawn_however_the_graph_reads_it(send, graph, loader, ends):
    assert uploaded(send(graph, image=halves(BLUE, BLUE), mask=halves(255, 0, "L")), loader) == ends


def test_a_mask_is_refused_where_nothing_would_read_it(send):
    with pytest.raises(flowq.FlowqError, match='"mask" has no place'):
        send(redrawing(), image=halves(BLUE, BLUE), mask=halves(255, 0, "L"))


def test_a_source_and_a_control_image_go_to_their_own_loaders(send):
    graph = redrawing(
        edges=node("LoadImage", image="edges.png"),
        net=node("ControlNetLoader", control_net_name="canny.pth"),
        apply=node("ControlNetApplyAdvanced", positive="@yes", negative="@no", control_net="@net", image="@edges"),
        draw=sampler(positive="@apply", negative="@apply:1", denoise=0.6),
    )
    sent = send(graph, image=halves(BLUE, BLUE), control=halves(255, 0, "L"), strength=0.3, negative_prompt="rain")
    assert (uploaded(sent, "photo")[0], uploaded(sent, "edges")[0]) == (BLUE[:3], (255,) * 3)
    assert sent["draw.denoise yes.text no.text"] == [0.3, "a fox", "rain"]


def test_several_images_go_to_an_editors_numbered_inputs_in_order(send):
    loaders = {"b": node("LoadImage", image="b.png"), "a": node("LoadImage", image="a.png")}
    graph = plain(**loaders, yes=node("TextEncodeEdit", prompt="x", clip="@load:1", image1="@a", image2="@b"))
    sent = send(graph, image=halves(1, 1, "L"), references=[halves(2, 2, "L")])
    assert (uploaded(sent, "a")[0], uploaded(sent, "b")[0], sent["size.width size.height"]) == (
        (1,) * 3,
        (2,) * 3,
        [32, 16],
    )
    with pytest.raises(flowq.FlowqError, match="2 further images have no place"):
        send(graph, image=halves(1, 1, "L"), references=[halves(2, 2, "L")] * 2)


def test_a_resize_before_the_first_pass_takes_a_size_only_when_one_is_asked_for(send):
    fit = node("ImageScale", image="@photo", width=1024, height=1024)
    graph = redrawing(fit=fit, size=node("VAEEncode", pixels="@fit", vae="@load:2"))
    photo = halves(BLUE, BLUE)
    assert send(graph, image=photo)["fit.width fit.height"] == [1024, 1024]
    assert send(graph, image=photo, target_width=64)["fit.width fit.height"] == [64, 32]
    graph["fit"] = node("ImageScaleToTotalPixels", image="@photo", megapixels=1.0)
    with pytest.raises(flowq.FlowqError, match=r"--set fit\.megapixels="):
        send(graph, image=photo, target_width=64)


def test_a_file_for_a_loader_is_sent_as_it_is(send):
    photo = halves(CLEAR_RED, BLUE)
    assert send(inpainting(), set={"photo.image": photo}).bound.uploads[0].content() == photo.to_bytes()
