"""What a slot's name says, and what Flower is told of a task's errors."""

import pytest

from flowq.protocol.tasks import TaskInvocation
from flowq.protocol.workers import names_of
from flowq_worker.reporting.signals import Failure
from flowq_worker.reporting.summaries import errors_of


@pytest.mark.parametrize("host", ["gpu1", "ip-10-0-0-12", "rack-beef-7", "gpu-0001", "a.b_c"])
def test_a_slots_name_gives_its_host_and_its_worker(host):
    assert names_of(f"{host}-0123-11") == (host, f"{host}-0123", f"{host}-0123-11")


def test_flower_gets_each_different_error_with_its_keys_and_without_prompts():
    def failed(number, error):
        inputs = {"prompt": f"it's\n{number}", "negative_prompt": "a", "lora": "ink.safetensors"}
        return TaskInvocation((number, 0), b"", 1, inputs), Failure("node", False, error.format(**inputs), "Traceback")

    errors = ["bad {prompt}", "bad {prompt}", "no {lora} for {prompt!r}", "a \ud800", "fourth", "fifth"]
    assert errors_of([failed(*each) for each in enumerate(errors)]) == (
        'key=[0, 0] and 1 more: bad <prompt>; key=[2, 0]: no ink.safetensors for "<prompt>"; key=[3, 0]: a ?; '
        "and 2 other errors",
        "Traceback",
    )
