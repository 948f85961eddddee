"""What each node asks and gives, and what is refused before a job starts."""

import base64
import io
import json

import PIL.Image
import pytest

import flowq
from flowq.client.submitting import prepare_job
from flowq.coordinator.evaluation.planning import plan_of
from flowq.graph.model import Graph
from flowq.protocol.descriptors import Descriptor, OutputSpec
from flowq.protocol.errors import FlowqError, PermanentError
from flowq.protocol.jobs import JobOptions
from flowq.sdk.registry import LocalDescriptors
from flowq.store.rows import Pinned
from llm_stand_in import lists, says

from .slot import TYPES, Slot


def prepared(kind, data, *, nodes=(), edges=(), **fields):
    document = {"nodes": [{"id": "n", "type": TYPES[kind], "data": data, **fields}, *nodes], "edges": list(edges)}
    return prepare_job(Graph.from_document(document), {}, LocalDescriptors(), job_id="j", options=JobOptions())


def sent_pictures(body):
    urls = [part["image_url"]["url"] for part in body["messages"][-1]["content"] if part["type"] == "image_url"]
    return [PIL.Image.open(io.BytesIO(base64.b64decode(url.partition(",")[2]))) for url in urls]


def test_a_list_generator_asks_with_its_prompt_then_its_input_text(llm):
    llm.on("Two", lists("a fox", "an owl"))
    frames = Slot(llm.url).run("ListGenerator", prompt="Two prompts.", input_text="Theme: night")
    assert frames == [{"item": "a fox"}, {"item": "an owl"}, {"output": ["a fox", "an owl"]}]
    [body] = llm.asked()
    assert body["messages"][1] == {"role": "user", "content": "Two prompts.\n\nTheme: night"}
    form = body["response_format"]["json_schema"]
    assert form["strict"] and json.dumps(form["schema"]) in body["messages"][0]["content"]


def test_each_key_has_a_seed_of_its_own_and_a_retry_never_repeats_one(llm):
    slot = Slot(llm.url)
    for key, attempt in [((0,), 1), ((0,), 1), ((1,), 1), ((0,), 2), ((0,), 2)]:
        slot.text(llm.on("Hi", says("Hello")), key=key, attempt=attempt)
    seeds = [body["seed"] for body in llm.asked()]
    assert seeds[0] == seeds[1] and len(set(seeds)) == 4 and max(seeds) < 2**31
    assert slot.record["seed"] == seeds[-1]


@pytest.mark.parametrize(
    "columns",
    [
        {
            "type": "record_type",
            "columns": [{"name": "name", "data_type": "string"}, {"name": "age", "data_type": "int"}],
        },
        {"name": "str", "age": "int"},
        ["name", {"name": "age", "type": "int"}],
    ],
)
def test_a_data_generator_gives_each_row_and_then_the_table(llm, columns):
    llm.on("people", says({"rows": [{"age": "36", "name": "Ada"}, {"name": "Bo", "age": 4}]}))
    *rows, last = Slot(llm.url).run("DataGenerator", prompt="Two people.", columns=columns)
    assert rows == [{"record": {"name": "Ada", "age": 36}}, {"record": {"name": "Bo", "age": 4}}]
    assert last["dataframe"]["data"] == [["Ada", 36], ["Bo", 4]]
    assert [column["name"] for column in last["dataframe"]["columns"]] == ["name", "age"]


def test_an_open_type_is_not_asked_for_strictly(llm):
    llm.on("poster", says({"title": "Dune", "more": {"year": 1965}}))
    declared = {"title": "str", "more": "dict"}
    frames = Slot(llm.url).run("StructuredOutputGenerator", instructions="A poster.", dynamic_outputs=declared)
    assert frames == [{"title": "Dune", "more": {"year": 1965}}]
    assert llm.asked()[0]["response_format"]["json_schema"]["strict"] is False


def test_a_classifier_is_shown_photos_upright_and_small(llm):
    exif, photo = PIL.Image.Exif(), io.BytesIO()
    exif[0x0112] = 6
    PIL.Image.new("RGB", (4096, 64), "teal").save(photo, "jpeg", exif=exif)
    images = [flowq.Image.from_bytes(photo.getvalue()), flowq.Image.from_pil(PIL.Image.new("RGBA", (8, 6), "#f008"))]
    llm.on("", says({"category": "sharp"}))
    assert Slot(llm.url).run("Classifier", image=images, categories=["sharp", "blurred"]) == [{"output": "sharp"}]
    seen = [(picture.format, picture.size, dict(picture.getexif())) for picture in sent_pictures(llm.asked()[0])]
    assert seen == [("JPEG", (32, 2048), {}), ("PNG", (8, 6), {})]


def test_an_agent_sends_its_history_in_order_and_its_chunks_add_up_to_its_text(llm):
    llm.on("And then", says(story := "Once upon a time. " * 100))
    history = [{"role": "user", "content": "Hi"}, {"role": "assistant", "content": [{"type": "text", "text": "Yes?"}]}]
    *chunks, last = Slot(llm.url).run("Agent", system="Be brief.", prompt="And then?", history=history)
    assert "".join(frame["chunk"] for frame in chunks) == last["text"] == story and 1 < len(chunks) <= 32
    assert [tuple(message.values()) for message in llm.asked()[0]["messages"]] == [
        ("system", "Be brief."), ("user", "Hi"), ("assistant", "Yes?"), ("user", "And then?"),
    ]  # fmt: skip


@pytest.mark.parametrize(
    ("kind", "inputs", "error"),
    [
        ("Agent", {"prompt": " "}, "nothing to ask"),
        ("Agent", {"prompt": "Hi", "tools": ["browser"]}, "calls no tools"),
        ("Classifier", {"text": "Hi", "categories": ["a", "a"]}, "at least two"),
    ],
)
def test_inputs_that_come_over_edges_are_refused_without_asking(llm, kind, inputs, error):
    with pytest.raises(PermanentError, match=error):
        Slot(llm.url).run(kind, **inputs)
    assert not llm.asked()


def test_an_editors_empty_placeholders_pass_without_a_word():
    nothing = {"uri": "", "asset_id": None, "data": None, "metadata": None}
    saved = {
        "model": {"type": "language_model"},
        "prompt": "Hi",
        "thread_id": "",
        "voice": "none",
        "max_tokens": 100000,
    }
    for media in (
        {"image": {"type": "image", **nothing}, "audio": {"type": "audio", **nothing}},
        {"image": {}, "audio": []},
    ):
        job = prepared("Agent", saved | media | {"tools": [], "messages": [], "history": None}, dynamic_outputs={})
        assert job.plan.warnings == [] and job.plan.steps["n"].settings["image"] == []


def test_a_thread_is_warned_of():
    [warning] = prepared("Agent", {"prompt": "Hi", "thread_id": "t1"}).plan.warnings
    assert '"thread_id" is not one of its inputs and is ignored' in warning


@pytest.mark.parametrize(
    ("kind", "data", "error"),
    [
        ("Agent", {"tools": [{"type": "tool_name", "name": "browser"}]}, '"tools" is set, and flowq\'s Agent calls no'),
        ("Agent", {"audio": {"type": "audio", "uri": "file:///a.wav"}}, '"audio" is set'),
        ("Agent", {"voice": "alloy"}, '"voice" is set'),
        ("Agent", {"history": [{"role": "user", "content": [{"type": "image_url"}]}]}, "Give only text messages"),
        ("Agent", {"history": ["hi"]}, "Give only text messages"),
        ("Agent", {"dynamic_outputs": {"chunk": "str"}}, 'an output "chunk" of its own'),
        ("ListGenerator", {"max_tokens": 0}, "at least 1"),
        ("Classifier", {}, 'input "categories" has no default'),
        ("Classifier", {"categories": []}, "at least two"),
        ("DataGenerator", {"columns": {"type": "record_type", "columns": []}}, "Give each its own name"),
        ("DataGenerator", {"columns": ["a", "a"]}, "Give each its own name"),
        ("DataGenerator", {"columns": {"a": "colour"}}, 'the column "a" has the type "colour"'),
        ("Extractor", {}, "it has no outputs"),
        ("Extractor", {"dynamic_outputs": ["title"]}, "Give each output a name and a type"),
        ("Extractor", {"dynamic_outputs": {"face": {"type": "image"}}}, "which a model cannot write"),
        ("Extractor", {"dynamic_outputs": {"mood": {"type": "enum", "values": [[]]}}}, 'needs "values"'),
    ],
)
def test_what_cannot_work_is_refused_at_submission(kind, data, error):
    with pytest.raises(FlowqError, match=error):
        prepared(kind, data)


def test_a_node_that_an_agent_would_call_as_a_tool_is_refused():
    tool = {"id": "tool", "type": "nodetool.text.Concat"}
    edge = {"source": "n", "sourceHandle": "__control__", "target": "tool", "targetHandle": "__control__"}
    with pytest.raises(FlowqError, match="would call it as a tool"):
        prepared("Agent", {"prompt": "Hi"}, nodes=[tool], edges=[edge | {"edge_type": "control"}])


def test_declared_outputs_are_typed_and_belong_to_the_workflows_id():
    def wired(kind):
        resize = {"id": "r", "type": "nodetool.control.RepeatCount"}
        edge = {"source": "n", "sourceHandle": "people", "target": "r", "targetHandle": "count"}
        saved = {"people": {"type": kind, "optional": False, "values": None, "type_args": [], "type_name": None}}
        return prepared("Extractor", {"text": "Hi"}, nodes=[resize], edges=[edge], dynamic_outputs=saved)

    assert wired("int").submission.workflow_id != wired("any").submission.workflow_id
    with pytest.raises(FlowqError, match="expected int, actual str"):
        wired("str")


def test_a_packs_own_agent_is_planned_as_it_was_pinned_by_a_coordinator_that_lacks_the_pack():
    output = OutputSpec(kind="single", source="__execution__")
    own = Descriptor(type=TYPES["Agent"], outputs={"answer": output}, source="of-a-pack")
    graph = Graph.from_document({"nodes": [{"id": "n", "type": own.type}]})
    assert plan_of(Pinned(graph, {own.type: own}, {})).steps["n"].descriptor == own
