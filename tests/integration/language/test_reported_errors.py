"""Errors as users have reported them of real servers, and what is made of a bad answer's words."""

import traceback

import pytest

from flowq.farm.failure_groups import cause_of
from flowq.nodes.language import answers
from flowq.protocol.errors import PermanentError, ServerAway, describe
from flowq.protocol.tasks import TaskInvocation
from flowq.sdk.language import BadAnswer
from flowq_worker.language.refusals import Misconfigured, NotReached
from flowq_worker.reporting.signals import Failure
from flowq_worker.reporting.summaries import errors_of
from llm_stand_in import fails, lists, refusing, says, sends

from .slot import Slot
from .test_servers import OTHER_NAME, STOP, event, form

TWO = lists("a fox", "an owl")


def from_provider(raw):
    return fails(400, {"error": {"message": "Provider returned error", "code": 400, "metadata": {"raw": raw}}})


NO_ACCESS = {"error": {"message": "Project `p` does not have access to model `m`", "code": "model_not_found"}}
TROUBLES = {
    "LiteLLM's budget": (fails(429, "Budget has been exceeded! Current cost: 5.0"), Misconfigured, "quota is spent"),
    "OpenRouter's key limit": (fails(403, "Key limit exceeded"), Misconfigured, "quota is spent"),
    "OpenRouter's text model": (
        fails(404, "No endpoints found that support image input"),
        PermanentError,
        "refuses the request",
    ),
    "OpenRouter's provider": (from_provider("Exceeds the context window"), PermanentError, "context window.*Shorten"),
    "OpenAI's project": (fails(403, NO_ACCESS), Misconfigured, "Correct --llm-model"),
    "LM Studio without a model": (fails(400, "No models loaded. Please load a model"), NotReached, "No models loaded"),
    "LM Studio's crash": (fails(400, {"error": "The model has crashed. (Exit code: null)"}), ServerAway, "crashed"),
}


@pytest.mark.parametrize(("answer", "kind", "error"), TROUBLES.values(), ids=TROUBLES)
def test_a_trouble_under_a_misleading_status_is_told_by_its_words(llm, answer, kind, error):
    with pytest.raises(kind, match=error) as raised:
        Slot(llm.url).text(llm.on("Hi", answer))
    assert type(raised.value) is kind and len(llm.asked()) <= 2


@pytest.mark.parametrize("status", [400, 500])
def test_a_chat_template_that_wants_the_user_first_gets_no_system_message(llm, status):
    refusal = fails(status, "Conversation roles must alternate user/assistant/user/assistant/...")
    assert Slot(llm.url).items(llm.on("Two", refusing(lambda body: len(body["messages"]) > 1, refusal, TWO)))
    assert [(len(body["messages"]), form(body)) for body in llm.asked()] == [(2, "json_schema"), (1, "json_schema")]


def test_a_providers_own_words_say_what_to_change(llm):
    refusal = from_provider(f'{{"error": {{"message": "{OTHER_NAME}"}}}}')
    Slot(llm.url).items(llm.on("Two", refusing(lambda body: "max_tokens" in body, refusal, TWO)))
    assert [body.get("max_completion_tokens") for body in llm.asked()] == [None, 4096]


def test_one_refused_schema_costs_no_other_node_its_own(llm):
    refusal = fails(400, "Invalid schema for response_format 'answer': \" is not allowed in string literals")
    llm.on("Size", refusing(lambda body: form(body) == "json_schema", refusal, says({"category": '7"'})))
    slot = Slot(llm.url)
    for _ in range(2):
        slot.run("Classifier", text="Size", categories=['7"', '12"'])
    slot.items(llm.on("Two", TWO))
    assert list(map(form, llm.asked())) == ["json_schema", "json_object", "json_object", "json_schema"]


@pytest.mark.parametrize(
    "text",
    [
        '{"items": ["a fox"], "items": ["an owl"]}',
        '{"prompt": "a fox in snow", "tags": ["winter", "animal"]}',
        '{"items": "a fox in snow", "tags": ["winter"]}',
    ],
)
def test_a_part_of_an_answer_is_not_taken_for_its_list(text):
    with pytest.raises(BadAnswer):
        answers.read_list(text)


@pytest.mark.parametrize(
    "saying",
    [
        says,
        lambda words: says({"items": [{"about": words}]}),
        lambda words: sends(event(refusal=words) + STOP),
        lambda words: sends(f"data: {words}".encode()),
    ],
    ids=["no JSON", "a wrong value", "declined", "no completion"],
)
def test_a_bad_answers_words_are_in_the_failure_but_not_in_its_cause_or_in_flower(llm, saying):
    causes, slot = set(), Slot(llm.url)
    for words in ("Ada's merger plan", "the heron diagnosis"):
        with pytest.raises(BadAnswer) as raised:
            slot.items(llm.on("Two", saying(words)))
        secret = words.split()[1]
        assert secret in describe(raised.value) and secret in "".join(traceback.format_exception(raised.value))
        causes.add(cause_of({"error": describe(raised.value), "inputs": {}}))
        shown = errors_of([(TaskInvocation((0,), b"", 1, {}, 0, b""), Failure.of(raised.value))])
        assert all("BadAnswer" in text and secret not in text for text in shown)
    assert len(causes) == 1


@pytest.mark.parametrize("name", ["input_text", "instructions", "context", "system"])
def test_flower_shows_none_of_a_nodes_texts_that_a_server_quotes(name):
    invocation = TaskInvocation((0,), b"", 1, {name: "the merger"}, 0, b"")
    assert errors_of([(invocation, Failure.of(PermanentError("Flagged: the merger")))])[0].endswith(f"<{name}>")
