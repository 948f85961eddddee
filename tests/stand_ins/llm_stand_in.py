"""An OpenAI-compatible server on loopback whose answers a test writes. Another test holds it to llama.cpp's form."""

import json
import select
import socket
import threading
import time
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

KEY = "sk-test-Zq8vT3mW9xLp2RkB7nYc"
MODEL = "stand-in-1"


def says(content, finish="stop", *, thinking="", ending="done", before=None):
    """An answer, streamed four characters at a time. Anything but text is sent as JSON.

    `ending` may be "closed", in good order but with nothing to say that it is whole, or "broken".
    `before` is called with the request's handler once the text is out.
    """
    text = content if isinstance(content, str) else json.dumps(content)

    def answer(handler, body):
        about = {"object": "chat.completion", "model": f"{body['model']}-2026"}
        usage = {"prompt_tokens": 11, "completion_tokens": len(text), "total_tokens": 11 + len(text)}
        if not body.get("stream"):
            message = {"role": "assistant", "content": text, "reasoning_content": thinking}
            return handler.send(
                200, about | {"choices": [{"message": message, "finish_reason": finish}], "usage": usage}
            )

        def send(delta, reason=None):
            choice = {"finish_reason": reason, "index": 0, "delta": delta}
            handler.event(about | {"object": "chat.completion.chunk", "choices": [choice]})

        handler.begin_stream()
        send({"role": "assistant", "content": None})
        for field, whole in (("reasoning_content", thinking), ("content", text)):
            for start in range(0, len(whole), 4):
                send({field: whole[start : start + 4]})
        if before:
            before(handler)
        if ending == "done":
            send({}, finish)
            if body.get("stream_options"):
                handler.event(about | {"choices": [], "usage": usage})
            handler.event("[DONE]")
        return handler.hang_up() if ending == "broken" else handler.chunk(b"")

    return answer


def lists(*items):
    return says({"items": items})


def fails(status, error, **headers):
    """`error` is the whole body, or a message to wrap as OpenAI does."""
    body = {"error": {"message": error, "type": None, "code": status}} if isinstance(error, str) else error
    return lambda handler, _: handler.send(status, body, {name.replace("_", "-"): v for name, v in headers.items()})


def sends(raw):
    """These bytes as the stream."""

    def answer(handler, _):
        handler.begin_stream()
        for start in range(0, len(raw), 7):
            handler.chunk(raw[start : start + 7])
        handler.chunk(b"")

    return answer


def refusing(is_refused, refusal, otherwise):
    return lambda handler, body: (refusal if is_refused(body) else otherwise)(handler, body)


def user_text(body):
    content = body["messages"][-1]["content"]
    return content if isinstance(content, str) else " ".join(part.get("text", "") for part in content)


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def log_message(self, *_):
        pass

    def handle(self):
        self.server.stand_in.sockets.add(self.connection)
        with suppress(OSError):
            super().handle()

    def send(self, status, body, headers=None):
        data = body if isinstance(body, bytes) else json.dumps(body).encode()
        self.send_response_only(status)
        for name, value in {"Content-Type": "application/json", "Content-Length": len(data), **(headers or {})}.items():
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(data)

    def begin_stream(self):
        self.send_response_only(200)
        self.send_header("Content-Type", "text/event-stream")
        self.send_header("Transfer-Encoding", "chunked")
        self.end_headers()

    def chunk(self, data):
        self.wfile.write(b"%x\r\n%b\r\n" % (len(data), data))

    def event(self, event):
        self.chunk(f"data: {event if isinstance(event, str) else json.dumps(event, ensure_ascii=False)}\n\n".encode())

    def hang_up(self):
        self.close_connection = True

    def wait_for_hang_up(self):
        """Until the client has closed the connection."""
        select.select([self.connection], [], [], 120)

    def _is_admitted(self, path):
        given = self.headers.get("Authorization", "").removeprefix("Bearer ")
        if self.path != path:
            self.send(404, {"error": {"message": "File Not Found", "type": "not_found_error", "code": 404}})
        elif given != self.server.stand_in.key:
            self.send(
                401, {"error": {"message": f"Invalid API Key {given}", "type": "authentication_error", "code": 401}}
            )
        else:
            return True
        return False

    def do_GET(self):
        if self._is_admitted("/v1/models"):
            self.send(200, {"object": "list", "data": [{"id": name} for name in self.server.stand_in.models]})

    def do_POST(self):
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        if self._is_admitted("/v1/chat/completions"):
            self.server.stand_in.answer_for(body)(self, body)


class _Server(ThreadingHTTPServer):
    request_queue_size = 128


class StandInLlm:
    """`on(words, *answers)` gives those answers in turn, the last for ever, to prompts that hold these words.

    The latest script that fits a prompt answers it.
    """

    def __init__(self, key=KEY, tls=None):
        self.key, self.models, self.port, self.sockets = key, [MODEL], 0, set()
        self._scripts, self._requests, self._lock = {}, [], threading.Lock()
        self._tls = tls
        self.start()

    @property
    def url(self):
        return f"{'https' if self._tls else 'http'}://127.0.0.1:{self.port}/v1"

    def start(self):
        self._server = _Server(("127.0.0.1", self.port), _Handler)
        if self._tls:
            self._server.socket = self._tls.wrap_socket(self._server.socket, server_side=True)
        self._server.stand_in, self.port = self, self._server.server_port
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()

    def stop(self):
        self._server.shutdown()
        self._server.server_close()
        while self.sockets:
            with suppress(OSError):
                self.sockets.pop().shutdown(socket.SHUT_RDWR)

    def on(self, words, *answers):
        self._scripts.pop(words, None)
        self._scripts[words] = list(answers)
        return words

    def asked(self, words=""):
        """The bodies of the requests, each with the time `at` which it came."""
        return [body for body in self._requests if words in user_text(body)]

    def answer_for(self, body):
        with self._lock:
            self._requests.append(body | {"at": time.monotonic()})
            for words, answers in reversed(list(self._scripts.items())):
                if words in user_text(body):
                    return answers.pop(0) if len(answers) > 1 else answers[0]
        return fails(418, f"The test has no answer for {user_text(body)!r}.")
