"""Servers that refuse, limit, break off or leak. The errors are worded as those of the servers named."""

import json
import ssl
import threading
import traceback
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import quote

import pytest
import trustme

from flowq.protocol.errors import Cancelled, PermanentError, ServerAway
from flowq.sdk.language import BadAnswer
from flowq_worker.language.refusals import Misconfigured, NotReached, ServerError, retry_after
from llm_stand_in import KEY, MODEL, StandInLlm, fails, lists, refusing, says, sends
from servers import wait_for

from .slot import Slot

TWO = lists("a fox", "an owl")


def form(body):
    return body.get("response_format", {}).get("type")


def event(**delta):
    return b"data: %b\r\n\r\n" % json.dumps({"choices": [{"delta": delta}]}).encode()


STOP = b'data:{"choices": [{"delta": {}, "finish_reason": "stop"}]}'
UNKNOWN_SEED = [
    {"error": {"code": 400, "message": 'Invalid JSON payload received. Unknown name "seed": Cannot find field.'}}
]
EXTRA_SEED = {"detail": [{"type": "extra_forbidden", "loc": ["body", "seed"], "msg": "Extra inputs are not permitted"}]}
OTHER_NAME = (
    "Unsupported parameter: 'max_tokens' is not supported with this model. Use 'max_completion_tokens' instead."
)
CONTEXT = "This model's maximum context length is 16384 tokens. However, you requested 100040 tokens."
LACKS = {
    "Gemini's seed": (lambda b: "seed" in b, fails(400, UNKNOWN_SEED), {"seed"}),
    "Mistral's seed": (lambda b: "seed" in b, fails(422, EXTRA_SEED), {"seed"}),
    "LiteLLM's seed": (lambda b: "seed" in b, fails(500, "ollama does not support parameters: {'seed': 1}"), {"seed"}),
    "OpenAI's newer limit": (lambda b: "max_tokens" in b, fails(400, OTHER_NAME), {"max_tokens"}),
    "vLLM's context": (lambda b: "max_tokens" in b, fails(400, CONTEXT), {"max_tokens"}),
    "tokens a minute": (lambda b: "max_tokens" in b, fails(429, "Request too large: Limit 30000"), {"max_tokens"}),
    "DeepSeek's schema": (
        lambda b: form(b) == "json_schema",
        fails(400, "This response_format type is unavailable"),
        set(),
    ),
    "any format": (form, fails(400, "response_format is not supported"), {"response_format"}),
    "no reason": (form, fails(400, b"<h1>Bad Request</h1>"), {"response_format"}),
    "a system role": (lambda b: len(b["messages"]) > 1, fails(400, "System role not supported"), set()),
    "streams": (lambda b: b.get("stream"), fails(400, "'stream' does not support true"), {"stream", "stream_options"}),
}


@pytest.mark.parametrize(("is_refused", "refusal", "lost"), LACKS.values(), ids=LACKS)
def test_what_a_server_lacks_is_learnt_and_nothing_else_is_given_up(llm, is_refused, refusal, lost):
    llm.on("", refusing(is_refused, refusal, TWO))
    slot = Slot(llm.url)
    for number in range(3):
        assert slot.items(f"list {number}", max_tokens=100_000) == ["a fox", "an owl"]
    [body] = llm.asked("list 2")
    assert {"seed", "max_tokens", "response_format", "stream", "stream_options"} - body.keys() == lost
    assert (slot.record["seed"] is None) == ("seed" in lost) == any("no seed" in text for text in slot.warnings)
    is_unlimited = not {"max_tokens", "max_completion_tokens"} & body.keys()
    assert is_unlimited == any("its own limit" in text for text in slot.warnings) == ("max_tokens" in slot.record)


def test_a_limit_that_was_too_high_does_not_lift_a_lower_one(llm):
    llm.on("", refusing(lambda body: body.get("max_tokens", 0) > 16384, fails(400, CONTEXT), TWO))
    slot = Slot(llm.url)
    slot.items("large", max_tokens=100_000), slot.items("small", max_tokens=50)
    assert [body["max_tokens"] for body in llm.asked("small")] == [50]


def test_one_bad_request_teaches_nothing_and_is_asked_once(llm):
    slot = Slot(llm.url)
    slot.items(llm.on("fine", TWO))
    with pytest.raises(PermanentError, match=r"refuses the request \(400: No\)"):
        slot.items(llm.on("bad", fails(400, "No.")))
    slot.items("fine")
    assert len(llm.asked("bad")) == 1 and llm.asked()[0].keys() == llm.asked()[-1].keys()


@pytest.mark.parametrize(
    ("answer", "kind", "error"),
    [
        (says("Half an", "length"), BadAnswer, r'cut off at "max_tokens" \(8,192\)'),
        (says("", "length", thinking="Hmm"), BadAnswer, "while it was still thinking"),
        (says("<think>Hmm"), BadAnswer, "empty, but for its thinking"),
        (says("Half an", "content_filter"), BadAnswer, "content_filter"),
        (says(" "), BadAnswer, "is empty"),
        (sends(event(refusal="No") + STOP), BadAnswer, "declined"),
        (sends(event(content="Half") + b"data: {not json\n\n" + STOP), BadAnswer, "no chat completion"),
        (fails(200, b"<html>Sign in</html>"), BadAnswer, "no chat completion"),
        (says("Half an", ending="closed"), ServerError, "half way"),
        (says("Half an", ending="broken"), ServerError, "broke off"),
        (
            sends(event(content="Half") + b'data: {"error": {"message": "Oops"}}\n\ndata: [DONE]\n\n'),
            ServerError,
            "Oops",
        ),
        (fails(500, "Context size has been exceeded."), ServerError, r"failed \(500: Context size"),
        (fails(429, "Too many tokens, please wait.", Retry_After=60), NotReached, "limits the rate"),
        (lambda handler, _: handler.hang_up(), ServerAway, "closed the connection"),
        (fails(502, b"<h1>Bad Gateway</h1>"), ServerAway, r"\(502: Bad Gateway\)"),
        (fails(503, "Loading model"), NotReached, "Loading model"),
        (
            fails(429, {"error": {"message": "See billing", "code": "insufficient_quota"}}),
            Misconfigured,
            "quota is spent",
        ),
        (fails(402, "Insufficient Balance"), Misconfigured, "quota is spent"),
        (fails(307, b"", Location="/elsewhere"), Misconfigured, "ends in /v1"),
        (fails(400, CONTEXT), PermanentError, "Shorten"),
    ],
)
def test_each_trouble_is_told_by_whose_fault_it_is(llm, answer, kind, error):
    with pytest.raises(kind, match=error) as raised:
        Slot(llm.url).text(llm.on("Hi", answer))
    assert type(raised.value) is kind


@pytest.mark.parametrize(
    "answer",
    [
        says("An owl.", thinking="Let me see"),
        says("<think>Let me see</think>\n\nAn owl."),
        says("Let me see</think>\nAn owl."),
        sends(
            b": waiting\n\n" + event(reasoning_content=None, reasoning="Let me see") + event(content="An owl.") + STOP
        ),
        sends(event(content=[{"type": "thinking", "thinking": [{"text": "Let me see"}]}, {"text": "An owl."}]) + STOP),
    ],
)
def test_thinking_is_kept_apart_from_the_answer(llm, answer):
    frames = Slot(llm.url).run("Agent", prompt=llm.on("Hi", answer))
    joined = {name: "".join(frame.get(name, "") for frame in frames) for name in ("thinking", "chunk", "text")}
    assert joined == {"thinking": "Let me see", "chunk": "An owl.", "text": "An owl."}


def test_a_stream_that_stays_open_after_its_end_is_not_waited_for(llm):
    def linger(handler, _):
        handler.begin_stream()
        handler.chunk(event(content="Done") + STOP + b"\n\ndata: [DONE]\n\n")
        handler.wait_for_hang_up()
        hung_up.set()

    hung_up = threading.Event()
    assert Slot(llm.url).text(llm.on("Hi", linger)) == "Done" and hung_up.wait(30)


def test_text_of_any_script_survives_the_stream(llm):
    slot, text = Slot(llm.url), "狐\u2028🦊 and\x85 more"
    assert slot.text(llm.on("whole", says(text))) == text
    assert slot.text(llm.on("halves", sends(event(content="\ud83e") + event(content="\udd8a") + STOP))) == "🦊"


@pytest.mark.parametrize(
    ("headers", "seconds"),
    [
        ({"retry-after": "7"}, 7),
        ({"retry-after": "7", "retry-after-ms": "6500"}, 6.5),
        ({"retry-after": "Wed, 21 Oct 2015 07:28:09 GMT", "date": "Wed, 21 Oct 2015 07:28:00 GMT"}, 9),
        ({"retry-after": "Wed, 21 Oct 2015 07:28:09 GMT"}, 0),
        ({"retry-after": "1e99"}, 86_400),
        *[({"retry-after": text}, None) for text in ("soon", "nan", "-1", "")],
        ({}, None),
    ],
)
def test_retry_after_is_seconds_or_a_date_by_the_servers_clock(headers, seconds):
    assert retry_after(headers) == seconds


def test_one_slots_429_holds_back_every_slot_and_the_same_request_is_made_again(llm):
    first = Slot(llm.url)
    other = Slot(llm.url, server=first.server)
    llm.on("first", fails(429, "You exceeded your current quota for this minute", Retry_After="0.6"), says("one"))
    with ThreadPoolExecutor() as threads:
        waiting = threads.submit(first.text, "first")
        wait_for(lambda: first.warnings)
        assert (other.text(llm.on("other", says("two"))), waiting.result()) == ("two", "one")
    refused, again = llm.asked("first")
    assert min(again["at"], llm.asked("other")[0]["at"]) >= refused["at"] + 0.6 and again["seed"] == refused["seed"]


def test_a_long_wait_pauses_the_server_for_that_long(llm):
    slot = Slot(llm.url)
    for attempt in (lambda: slot.text(llm.on("Hi", fails(429, "Slow down", Retry_After=3600))), slot.server.check):
        with pytest.raises(NotReached, match=r"Slow down\). It has asked for a wait of 3,600 s"):
            attempt()
    assert len(llm.asked()) == 1


def test_a_cancel_closes_the_connection_of_a_silent_request(llm):
    slot, closed = Slot(llm.url), threading.Event()

    def stall(handler):
        wait_for(lambda: slot.shown)
        slot.cancel.set()
        handler.wait_for_hang_up()
        closed.set()

    with pytest.raises(Cancelled):
        slot.text(llm.on("Hi", says("So far", before=stall)))
    assert closed.wait(30) and "So far".startswith(slot.shown[0])
    slot.cancel.clear()
    assert slot.text(llm.on("Again", says("Yes"))) == "Yes"


HOSTED = {"type": "language_model", "provider": "openai", "id": "gpt-4o"}


@pytest.mark.parametrize(
    ("saved", "flag", "listed", "asked"),
    [
        ({"type": "language_model", "provider": "empty", "id": ""}, "", [MODEL], MODEL),
        ("", "mine", [MODEL], "mine"),
        (HOSTED, "mine", ["gpt-4o"], "mine"),
        (HOSTED, "", [MODEL], MODEL),
        (HOSTED, "", [MODEL, "gpt-4o"], "gpt-4o"),
        ("own", "mine", [MODEL], "own"),
    ],
)
def test_the_record_has_the_model_that_answered(llm, saved, flag, listed, asked):
    llm.models, slot = listed, Slot(llm.url, flag)
    slot.text(llm.on("Hi", says("Hello")), model=saved)
    assert (llm.asked()[0]["model"], slot.record["model"]) == (asked, f"{asked}-2026")
    assert bool(slot.warnings) == (saved == HOSTED and asked != "gpt-4o")


def test_a_wrong_setting_is_named_with_its_remedy(llm):
    llm.models = ["qwen3:8b", "llama3:8b"]
    llm.on("", fails(404, 'model "qwen3:8" not found, try pulling it first'))
    (mistyped := Slot(llm.url, "qwen3:8")).server.check()
    for slot, error in [
        (Slot(llm.url), "Choose one with --llm-model. It lists: qwen3:8b, llama3:8b."),
        (mistyped, 'Correct --llm-model. Did you mean "qwen3:8b"'),
        (Slot(llm.url, key=""), "FLOWQ_LLM_KEY is not set"),
        (
            Slot(llm.url, "m", key="sk-wrong-0123456789"),
            r"refuses the key in FLOWQ_LLM_KEY \(401: Invalid API Key \*\*\* ",
        ),
        (Slot(llm.url.removesuffix("/v1")), "usually ends in /v1"),
    ]:
        with pytest.raises(Misconfigured, match=error):
            slot.text("Hi")


def test_a_server_is_checked_only_while_there_is_doubt_of_it(llm):
    slot = Slot(llm.url)
    slot.server.check()
    llm.stop()
    slot.server.check()
    for attempt in (lambda: slot.text("Hi"), slot.server.check, slot.server.check):
        with pytest.raises(NotReached, match="does not answer"):
            attempt()
    llm.start()
    slot.server.check()


@pytest.mark.parametrize(
    "echo", [KEY, f"{KEY[:6]}********{KEY[-4:]}", KEY[:18], quote(f"Bearer {KEY}"), "x" * 390 + KEY]
)
def test_a_key_that_a_server_quotes_is_in_no_error_or_traceback(llm, echo):
    slot = Slot(llm.url)
    in_stream = sends(b"data: %b\n\n" % json.dumps({"error": echo}).encode())
    for answer in (
        fails(401, echo),
        fails(400, echo),
        fails(500, echo),
        fails(503, echo),
        in_stream,
        sends(f"data: {echo}".encode()),
    ):
        with pytest.raises((PermanentError, ServerError, ServerAway, BadAnswer)) as raised:
            slot.text(llm.on("Hi", answer))
        told = "".join(traceback.format_exception(raised.value))
        assert KEY[:6] not in told and KEY[-4:] not in told


def test_a_key_in_an_answer_is_hidden_though_it_lies_across_chunks(llm):
    frames = Slot(llm.url).run("Agent", prompt=llm.on("Hi", says(f"You sent {KEY}.")))
    assert frames == [{"chunk": "You sent ***."}, {"text": "You sent ***."}]


def test_a_server_over_tls_must_have_a_certificate_that_this_host_trusts(tmp_path, monkeypatch):
    authority, tls = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(tls)
    authority.cert_pem.write_to_path(tmp_path / "root.pem")
    llm = StandInLlm(tls=tls)
    try:
        with pytest.raises(NotReached, match="CERTIFICATE_VERIFY_FAILED"):
            Slot(llm.url, MODEL).text(llm.on("Hi", says("Hello")))
        monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "root.pem"))
        assert Slot(llm.url).text("Hi") == "Hello" and len(llm.asked()) == 1
    finally:
        llm.stop()
