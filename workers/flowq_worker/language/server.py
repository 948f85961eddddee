"""One OpenAI-compatible server, as all of its slots share it: its model, its rate limit, and whether it is up."""

import math
import threading
import time
from collections import defaultdict, deque
from collections.abc import Hashable
from contextlib import suppress

import httpx

from flowq.protocol.errors import PermanentError, ServerAway, suggestion
from flowq.protocol.servers import Inventory
from flowq.protocol.values import Values
from flowq.protocol.workers import LLM_KEY
from flowq.sdk.language import ModelChoice, Question, Reply
from flowq_worker.language.address import Address
from flowq_worker.language.connection import Caller, Connection, reason_of
from flowq_worker.language.dialect import Dialect, Fallback, body_of, warnings_for
from flowq_worker.language.refusals import Misconfigured, NotReached, Refusal, ServerError, error_text, retry_after

_CHECK_SECONDS = 4.0
_FIRST_BACKOFF, _LONGEST_BACKOFF = 1.0, 60.0
_SHORTEST_WAIT = 0.1
_WAIT_IN_SLOT_SECONDS = 30.0
"""A request waits out a rate limit for this long in its slot. Then the slots pause, and the job says why."""

_BUSY, _GATEWAY = (503, 529), (408, 502, 504, *range(520, 528))
_NO_MODEL = r"model.{0,200}(not.found|not.exist)|(invalid|unknown|no such|not a valid).model"
_NOT_LOADED, _CRASHED = r"no models loaded", r"model has crashed|model unloaded"
"""LM Studio answers 400 to these, though the request is not at fault."""
_MOST_NAMED = 8


class RateLimit:
    """When the server may next be asked, by any slot."""

    def __init__(self) -> None:
        self._lock, self._until, self._backoff = threading.Lock(), -math.inf, 0.0
        self.reason = ""

    @property
    def seconds_left(self) -> float:
        return self._until - time.monotonic()

    def on_refusal(self, seconds: float | None, reason: str) -> None:
        with self._lock:
            if seconds is None and self.seconds_left <= 0:  # Requests that were refused together count once.
                seconds = self._backoff = min(2 * self._backoff or _FIRST_BACKOFF, _LONGEST_BACKOFF)
            self._until = max(self._until, time.monotonic() + max(seconds or 0, _SHORTEST_WAIT))
            self.reason = reason

    def on_answer(self) -> None:
        self._backoff = 0.0


class LanguageServer:
    """Gets a whole answer to a question, or raises the error that says whose fault it is and what is to be done.

    It is also the `Server` that a monitor checks. A hosted one is not to be polled all night, so a check asks it only
    while there is reason to doubt it.
    """

    def __init__(self, url: str, model: str, key: str) -> None:
        self.address, self._model = Address(url, key), model
        self._http = httpx.Client(timeout=_CHECK_SECONDS, **self.address.client_options)
        self._limit = RateLimit()
        self._dialects: defaultdict[str, Dialect] = defaultdict(Dialect)
        self._listed: list[str] = []
        self._needs_check, self._is_paused = True, False
        self._said: deque[Hashable] = deque(maxlen=1000)
        self._lock = threading.Lock()

    def check(self) -> None:
        if self._is_paused and self._limit.seconds_left > 0:
            raise NotReached(self._limit.reason)
        self._is_paused = False
        if self._needs_check:
            self._needs_check = False  # First, so that a failure which comes meanwhile asks for another.
            try:
                self._list_models()
            except Refusal:
                pass  # It is there. The first request will tell of a wrong key or address.
            except NotReached:
                self._needs_check = True
                raise

    def inventory(self) -> Inventory:
        """Servers answer to names that they do not list, so each is taken to have every model."""
        return Inventory({})

    def is_new_warning(self, warning: Hashable) -> bool:
        with self._lock:
            if is_new := warning not in self._said:
                self._said.append(warning)
            return is_new

    def ask(self, question: Question, connection: Connection, caller: Caller) -> tuple[Reply, Values]:
        """Also returns what the event is to record of the request."""
        try:
            return self._ask(question, connection, caller)
        except (ServerAway, ServerError):
            self._needs_check = True  # If it has died, the monitor finds that out, and the item is not charged.
            raise

    def _ask(self, question: Question, connection: Connection, caller: Caller) -> tuple[Reply, Values]:
        began, model = time.monotonic(), ""
        made: set[Fallback] = set()
        last: Fallback | None = None
        while True:
            self._wait_for_turn(caller, began)
            try:
                model = model or self._choose(question.model)
                made |= (dialect := self._dialects[model]).fallbacks(question)
                completion = connection.complete(body_of(question, model, made), caller)
                break
            except Refusal as refusal:
                self._raise_if_misconfigured(refusal, question.model, model)
                self._raise_if_unready(refusal)
                if model and (fallback := self._dialects[model].next_fallback(question, made, refusal)):
                    made.add(last := fallback)
                elif refusal.status == 429 and not refusal.is_too_large:
                    reason = f"{self.address} limits the rate of requests ({refusal}).{refusal.wait_in_words}"
                    self._limit.on_refusal(refusal.retry_after, reason)
                else:
                    raise self._error(refusal, question) from None
        self._limit.on_answer()
        dialect.on_answer(question, last)
        for warning in warnings_for(made):
            caller.warn(warning)
        if question.model.name not in ("", model):
            caller.warn(
                f'The model "{question.model.name:.100}" of {question.model.provider:.40} is served by "{model}".'
            )
        reply = completion.reply(None if Fallback.NO_LIMIT in made else question.max_tokens)
        seed = None if Fallback.NO_SEED in made else question.seed
        record: Values = {"model": self.address.without_key(completion.model)[:500] or model, "seed": seed}
        if Fallback.NO_LIMIT in made:
            record["max_tokens"] = None
        return reply, record | completion.usage.model_dump(exclude_none=True)

    def _wait_for_turn(self, caller: Caller, began: float) -> None:
        def is_over() -> bool:
            if (left := self._limit.seconds_left) > 0 and time.monotonic() + left > began + _WAIT_IN_SLOT_SECONDS:
                self._is_paused = True
                raise NotReached(self._limit.reason)
            return left <= 0

        if not is_over():
            caller.warn(f"{self.address} limits the rate of requests, so they wait. That costs no retry.")
            caller.wait(is_over)
        caller.check()

    def _choose(self, wanted: ModelChoice) -> str:
        if wanted.name and not wanted.provider:
            return wanted.name
        if self._model:
            return self._model
        listed = self._listed if len(self._listed) == 1 or wanted.name in self._listed else self._list_models()
        if wanted.name in listed:
            return wanted.name
        if len(listed) == 1:
            return listed[0]
        lacks = f'does not list the model "{wanted.name:.100}"' if wanted.name else "needs a model's name"
        raise Misconfigured(f"{self.address} {lacks}. Choose one with --llm-model.{self._choices(wanted.name)}")

    def _list_models(self) -> list[str]:
        try:
            response = self._http.get("models")
        except httpx.RequestError as error:
            why = self.address.scrubbed(reason_of(error))
            raise NotReached(f"{self.address} does not answer ({why}). Start it, or correct --llm.") from None
        if not response.is_success:
            text = self.address.scrubbed(error_text(response.content))
            refusal = Refusal(response.status_code, text, retry_after(response.headers))
            if refusal.status in (*_BUSY, *_GATEWAY):
                raise NotReached(f"{self.address} is not available ({refusal}).")
            raise refusal
        with suppress(ValueError, TypeError, KeyError, RecursionError):
            self._listed = [self.address.without_key(str(each["id"])) for each in response.json()["data"]]
        return self._listed

    def _choices(self, name: str) -> str:
        if not (listed := self._listed):
            return ""
        more = f" and {len(listed) - _MOST_NAMED} more" if len(listed) > _MOST_NAMED else ""
        return (name and suggestion(name, listed)) or f" It lists: {', '.join(listed[:_MOST_NAMED]):.600}{more}."

    def _raise_if_misconfigured(self, refusal: Refusal, wanted: ModelChoice, model: str) -> None:
        """Neither waiting nor asking for less would help. With no `model`, it was the list of them that was refused."""
        address, status, again = self.address, refusal.status, "and resume the job."
        if refusal.is_spent_quota:
            raise Misconfigured(f"{address} says that your quota is spent ({refusal}). Add credit, {again}") from None
        if status == 401 or (status in (400, 403) and refusal.says(r"api.?key")):
            fault = f"refuses the key in {LLM_KEY}" if address.has_key else f"wants a key, and {LLM_KEY} is not set"
            raise Misconfigured(f"{address} {fault} ({refusal}). Set it where --llm is given, {again}") from None
        if model and status in (400, 403, 404) and refusal.says(_NO_MODEL):
            is_own = model == wanted.name
            remedy = 'Correct the node\'s "model".' if is_own else "Correct --llm-model."
            text = f'{address} has no model "{model:.100}" ({refusal}). {remedy}{self._choices(model)}'
            raise (PermanentError if is_own else Misconfigured)(text) from None
        if (status in (404, 405) and not refusal.is_about_request) or status < 400:
            remedy = "The address in --llm usually ends in /v1." + " Or name the model with --llm-model." * (not model)
            raise Misconfigured(f"{address} has no OpenAI-compatible API there ({refusal}). {remedy}") from None
        if not model and status != 429:
            raise Misconfigured(f"{address} does not list its models ({refusal}). Name one with --llm-model.") from None

    def _raise_if_unready(self, refusal: Refusal) -> None:
        if refusal.says(_NOT_LOADED):
            raise NotReached(f"{self.address} is not available ({refusal}).") from None
        if refusal.says(_CRASHED):
            raise ServerAway(f"{self.address} has lost its model ({refusal}).") from None

    def _error(self, refusal: Refusal, question: Question) -> Exception:
        address = self.address
        if refusal.status in _BUSY:
            reason = f"{address} is not available ({refusal}).{refusal.wait_in_words}"
            if refusal.retry_after:
                self._limit.on_refusal(refusal.retry_after, reason)
                self._is_paused = True
            return NotReached(reason)
        if refusal.status in _GATEWAY:
            return ServerAway(f"{address} is not available ({refusal}).")
        if refusal.is_too_large:
            return PermanentError(f"{address} finds the request too large ({refusal}). Shorten the node's text.")
        if refusal.status >= 500 and not refusal.is_about_request:
            return ServerError(f"{address} failed ({refusal}).")
        has_images = any(message.images for message in question.messages)
        remedy = "The request has images, so the model must take those." if has_images else "Check the node's inputs."
        return PermanentError(f"{address} refuses the request ({refusal}). {remedy}")
