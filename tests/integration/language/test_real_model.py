"""Against llama.cpp's own server. The model is too small to follow a count, so only the form of its answers is held."""

import json

import httpx
import PIL.Image
import pytest

import flowq
from flowq.protocol.errors import PermanentError
from flowq.sdk.language import BadAnswer
from llm_stand_in import KEY, says
from small_llm import needs_language_model, running, weights

from .slot import TYPES, Slot

pytestmark = needs_language_model


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    with running(KEY, tmp_path_factory.mktemp("llm") / "server.log") as url:
        yield url


def test_each_prompt_that_it_writes_is_drawn(url, tmp_path, monkeypatch):
    monkeypatch.setenv("FLOWQ_HOME", str(tmp_path / "home"))
    monkeypatch.setenv("FLOWQ_LLM_KEY", KEY)
    workflow, events = flowq.Workflow(), []
    prompts = workflow.add(TYPES["ListGenerator"], id="list", prompt="Name three animals.", max_tokens=100)
    workflow.add("nodetool.image.TextToImage", model="procedural", prompt=prompts["item"], width=32, height=32)
    flowq.run(workflow, workers=1, llm=url, llm_requests=1, retries=8, on_event=events.append)
    asked, *drawn = [event for event in events if event["type"] == "generation_complete"]
    assert sorted(event["properties"]["prompt"] for event in drawn) == sorted(asked["outputs"]["output"]) != []
    assert asked["properties"]["model"] == str(weights()) and asked["properties"]["completion_tokens"] > 0


def test_it_is_held_to_categories_and_to_declared_fields(url):
    slot = Slot(url)
    [verdict] = slot.run("Classifier", text="I love it!", categories=["happy", "sad"], max_tokens=100_000)
    [found] = slot.run(
        "Extractor", text="Ada is 36.", dynamic_outputs={"age": "int", "is_adult": "bool"}, max_tokens=60
    )
    assert verdict["output"] in ("happy", "sad") and list(map(type, found.values())) == [int, bool]
    assert not slot.warnings


def test_its_answer_is_streamed_and_the_same_for_the_same_key(url):
    slot = Slot(url)
    inputs = {"prompt": "Pick a number.", "dynamic_outputs": {"n": {"type": "int", "values": list(range(100))}}}
    _, first, second = (slot.run("Agent", **inputs) for _ in range(3))  # Its prompt cache changes the arithmetic.
    assert first == second and len(first) > 2
    assert "".join(frame["chunk"] for frame in first[:-1]) == first[-1]["text"]


def test_its_refusals_are_understood(url):
    with pytest.raises(BadAnswer, match=r'cut off at "max_tokens" \(2\)'):
        Slot(url).items("Name ten animals.", max_tokens=2)
    picture = flowq.Image.from_pil(PIL.Image.new("RGB", (8, 8)))
    for slot, inputs, error in [
        (Slot(url), {"prompt": "so " * 3000}, "finds the request too large"),
        (Slot(url), {"prompt": "Look", "image": [picture]}, "the model must take those"),
        (Slot(url, key="sk-wrong-0123456789"), {"prompt": "Hi"}, "refuses the key"),
        (Slot(f"{url}/v2"), {"prompt": "Hi"}, "usually ends in /v1"),
    ]:
        with pytest.raises(PermanentError, match=error):
            slot.run("Agent", **inputs)


def test_the_stand_in_streams_as_it_does(url, llm):
    def outline(address):
        body = {"model": "m", "messages": [{"role": "user", "content": "Hi"}], "max_tokens": 2, "seed": 1}
        body |= {"stream": True, "stream_options": {"include_usage": True}}
        headers = {"Authorization": f"Bearer {KEY}"}
        answer = httpx.post(f"{address}/chat/completions", json=body, headers=headers, timeout=100, trust_env=False)
        *events, end = (block.removeprefix("data: ") for block in answer.text.strip().split("\n\n"))
        steps = [
            ([(list(choice["delta"]), choice["finish_reason"]) for choice in event["choices"]], "usage" in event)
            for event in map(json.loads, events)
        ]
        return answer.headers["content-type"], steps, end

    llm.on("Hi", says("Hi there", "length"))
    assert outline(llm.url) == outline(url)
