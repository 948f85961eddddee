"""The language-model nodes and their client, in the test's own process."""

import threading
import time

import flowq.nodes  # noqa: F401
from flowq.protocol.errors import Cancelled
from flowq.sdk.registry import definitions
from flowq_worker.language.connection import Connection
from flowq_worker.language.server import LanguageServer
from llm_stand_in import KEY
from simulator import MemoryRuntime, make_tester

TYPES = {name.rpartition(".")[2]: name for name in definitions if ".agents." in name or ".generators." in name}


class Slot(MemoryRuntime):
    """Both a node's runtime and its request's caller."""

    def __init__(self, url, model="", key=KEY, server=None):
        super().__init__()
        self.server = server or LanguageServer(url, model, key)
        self._connection, self.cancel = Connection(self.server.address), threading.Event()
        self.warnings, self.shown, self.record = [], [], None

    def run(self, node, *, key=(), attempt=1, **inputs):
        """The node's frames."""
        definition = definitions[TYPES[node]]
        given = make_tester(self, definition.function, id="node", key=key, attempt=attempt).call(**inputs)
        return given if definition.generator else [definition.frame(given)]

    def text(self, prompt, **inputs):
        return self.run("Agent", prompt=prompt, **inputs)[-1]["text"]

    def items(self, prompt, **inputs):
        return self.run("ListGenerator", prompt=prompt, **inputs)[-1]["output"]

    def ask(self, ctx, question):
        reply, self.record = self.server.ask(question, self._connection, self)
        return reply

    def check(self):
        if self.cancel.is_set():
            raise Cancelled

    def wait(self, is_over):
        while not is_over():
            self.check()
            time.sleep(0.01)

    def show(self, text):
        self.shown.append(text)

    def warn(self, text):
        self.warnings.append(text)
