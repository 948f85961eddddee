"""An operator's commands on a worker whose slots are threads."""

import pytest

import flowq
from llm_stand_in import KEY, StandInLlm, says
from servers import wait_for

from .slot import TYPES

pytestmark = pytest.mark.slow


def test_a_servers_slots_unload_and_drain_and_their_worker_exits_once_the_job_has_ended(make_farm):
    farm, llm, flow = make_farm(), StandInLlm(), flowq.Workflow()
    try:
        flow.output("text", flow.add(TYPES["Agent"], prompt=flow.add("flowq.input.Stream", id="prompts"))["text"])
        job = farm.submit(flow)
        farm.coordinator()
        options = "--name", "rented", "--llm", llm.url, "--llm-model", "local", "--llm-requests", 2
        worker = farm.worker(*options, "--exit-when-idle", 1, slots=0, env={"FLOWQ_LLM_KEY": KEY})
        wait_for(lambda: [slot.state for slot in farm.slots()] == ["idle"] * 2, 120, farm.logs)
        assert [each.outcome for each in farm.api.operator.unload("rented")] == ["unloaded"] * 2
        assert [slot.state for slot in farm.api.operator.drain(farm.slots()[0].name)] == ["drained"]
        wait_for(lambda: (farm.slots()[0].idle_seconds or 0) > 1.5, what=farm.logs)
        assert worker.poll() is None

        farm.api.push(job, "prompts", [llm.on("A bird", says("wren"))], end=True)
        assert (worker.wait(120), farm.values(job)) == (0, ["wren"])
    finally:
        llm.stop()
