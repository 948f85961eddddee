"""Setting any input of a workflow as NODE.INPUT."""

import pytest

import flowq
from comfyui_graphs import Sent, model_in, node, plain, sampler, switched
from flowq.nodes.generation.engines import engine_of
from flowq.protocol.servers import Need


@pytest.mark.parametrize(
    ("name", "given", "value"),
    [
        ("yes.text", "1.50", "1.50"),
        ("yes.text", 1984, "1984"),
        ("yes.text", "{a|b} cat", "{a|b} cat"),
        ("checkpoint.ckpt_name", "None", "None"),
        ("Sampler v1.5.cfg", "4.5", 4.5),
        ("KSampler.steps", "8.0", 8),
        ("draw.seed", str(2**64 - 1), 2**64 - 1),
        ("rows.lora_1.on", "FALSE", False),
        ("rows.lora_1.strength", "0.25", 0.25),
    ],
)
def test_an_engine_input_gets_the_type_of_the_value_that_it_replaces(send, name, given, value):
    rows = node("Power Lora Loader (rgthree)", model="@load", lora_1={"on": True, "lora": "a.pt", "strength": 1})
    sent = send(plain(rows=rows, draw=sampler("Sampler v1.5", model="@rows")), set={name: given})
    inputs = [each["inputs"].get("lora_1", each["inputs"]) for each in sent.graph.values()]
    assert repr(value) in [repr(each.get(name.rpartition(".")[2])) for each in inputs]
    assert repr(sent.used["engine_inputs"]) == repr({name: value})


@pytest.mark.parametrize(
    ("given", "reason"),
    [
        ({"draw.steps": "2.5"}, "takes a whole number"),
        ({"draw.cfg": "high"}, "takes a number"),
        ({"draw.stpes": "2"}, 'Did you mean "steps"'),
        ({"99.cfg": "2"}, r'no node "99". It has draw\.cfg'),
        ({"Text.text": "x"}, r"could be no\.text or yes\.text"),
        ({"draw.model": "x"}, "is a wire"),
        ({"draw.cfg": "2", "KSampler.cfg": "3"}, "two values"),
        ({"idle.value": "2"}, "would have no effect"),
        ({"draw.steps": "{steps}"}, 'no "steps" is given'),
    ],
)
def test_a_wrong_engine_input_is_refused_before_the_job(review, given, reason):
    with pytest.raises(flowq.FlowqError, match=rf"flow\.json.*{reason}"):
        review(plain(idle=node("PrimitiveInt", value=1)), engine_inputs=given)


def test_an_engine_input_has_its_way_and_the_record_and_a_warning_say_so(send, review):
    sent = send(switched(), num_inference_steps=2, set={"many.value": "11", "draw.seed": "3"})
    assert (sent["draw.steps draw.seed"], sent.used["steps"], sent.used["seed"]) == ([11, 3], 11, 3)
    (warning,) = review(switched(), num_inference_steps=2, engine_inputs={"many.value": "11"}).warnings
    assert '"steps" has no effect' in warning
    assert "a switch leaves its node out" in review(switched(), engine_inputs={"few.value": "3"}).warnings[0]


def test_a_varied_checkpoint_or_lora_is_what_placement_and_the_record_know(tmp_path):
    model = model_in(tmp_path, switched())
    given = {"Checkpoint.ckpt_name": "oil.safetensors", "turbo.value": True, "lora.lora_name": "warm.safetensors"}
    plain_needs, varied = (engine_of(model).needs({"model": model, "engine_inputs": each}) for each in ({}, given))
    assert (plain_needs.model, plain_needs.loras) == ("ink.safetensors", ())
    assert (varied.model, varied.loras) == ("oil.safetensors", ("warm.safetensors",))
    assert varied.things - plain_needs.things == {
        Need("checkpoint", "oil.safetensors"), Need("LoRA", "warm.safetensors"), Need("node", "LoraLoaderModelOnly"),
    }  # fmt: skip
    assert Sent(model, set=given).bound.outputs[0].model == "oil.safetensors"
