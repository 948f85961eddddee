"""Which save nodes are kept, and that each of their images has a seed of its own."""

import pytest

import flowq
from comfyui_graphs import node, plain, sampler, saving, two_passes


def test_a_batch_becomes_one_image_unless_it_is_set_or_is_a_videos_frames(send):
    batch = node("EmptyLatentImage", width=512, height=512, batch_size=16)
    assert send(plain(size=batch))["size.batch_size"] == 1
    assert send(plain(size=batch), set={"size.batch_size": "3"})["size.batch_size"] == 3
    video = {
        "frames": node("CreateVideo", images="@save_pixels", fps=8),
        "save": node("SaveVideo", video="@frames", filename_prefix="v"),
    }
    sent = send(plain(size=batch, **video))
    assert (sent["size.batch_size"], sent.outputs) == (16, ["save"])


def test_every_save_node_is_kept_with_its_own_record_and_no_side_branch_is_sent(send):
    unused = {"gone": node("LoadImage", image="gone.png"), "look": node("PreviewImage", images="@gone")}
    graph = plain(twin=sampler(cfg=9), **saving("second", "twin"), **unused)
    sent = send(graph)
    assert [(each.node, each.used["guidance"]) for each in sent.bound.outputs] == [("save", 6), ("second", 9)]
    assert sent.graph.keys().isdisjoint(unused)
    assert send(graph, "#second").graph.keys().isdisjoint(["draw", "save"])
    assert send({"graph": graph, "bindings": {"output": ["second", "save"]}}).outputs == ["second", "save"]


def test_a_draft_is_left_out_and_said_to_be_unless_it_is_asked_for(send, review):
    assert (send(two_passes()).outputs, send(two_passes(), "#all").outputs) == (["final"], ["final", "save"])
    assert (
        "It leaves out save (SaveImage). To keep every one, end the model's name with #all."
        in review(two_passes()).uses
    )
    with pytest.raises(flowq.FlowqError, match=r"saves nothing. Its outputs are: save \(SaveImage\), final"):
        send(two_passes(), "#fix")


def test_a_preview_is_saved_where_nothing_else_is(send):
    assert send(plain(save=node("PreviewImage", images="@save_pixels"))).graph["save"]["class_type"] == "SaveImage"


def test_samplers_that_differ_only_in_their_seeds_still_differ(send):
    graph = plain(twin=sampler(seed=99), **saving("second", "twin"))
    seeds = [[each.used["seed"] for each in send(graph, seed=seed).bound.outputs] for seed in (7, 8)]
    assert (seeds[0][0], seeds[1][0], len({*seeds[0], *seeds[1]})) == (7, 8, 4)
    assert send(graph)["twin.seed"] == seeds[0][1]
