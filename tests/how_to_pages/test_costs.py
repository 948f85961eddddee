import json
import re

import pytest

from checkout import CHECKOUT
from deployment_files import passes, tool
from farms import url_of
from how_to import path_of
from servers import wait_for


def test_a_priced_slot_gives_its_job_a_cost_and_prometheus_can_read_the_farm(how_to, make_farm):
    farm = make_farm()
    address = url_of(farm.coordinator("--port", 0)).removeprefix("http://")
    env = {name: farm.env[name] for name in ("FLOWQ_HOME", "FLOWQ_REDIS_URL")}
    replace = {"127.0.0.1:7777": address, "flowq worker --price": "flowq worker --slots 1 --price"}
    page = how_to("costs", own_farm=True, env=env, replace=replace)
    page.run(until="flowq cost")
    job = farm.api.job("night")
    assert job.cost == pytest.approx(1.2 * job.slot_seconds / 3600, rel=0.01)
    assert job.cost > 0
    wait_for(lambda: any("night" in slot.jobs for slot in farm.api.operator.timeline(1).slots))
    timeline, metrics = page.run()
    assert re.search(r"^A +night ", timeline.out, re.MULTILINE)
    assert metrics.code == 0

    (query,) = re.findall(r"```promql\n(.*)\n```", path_of("costs").read_text())
    assert re.search(r"flowq_\w+", query)[0] in (CHECKOUT / "deploy/grafana/flowq.json").read_text()
    rules = {"groups": [{"name": "page", "rules": [{"record": "hours", "expr": query}]}]}
    (page.folder / "rules.yml").write_text(json.dumps(rules))
    passes(tool("promtool"), "check", "rules", page.folder / "rules.yml")
    passes(tool("promtool"), "check", "config", page.folder / "prometheus.yml")
