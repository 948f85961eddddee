"""Jobs whose nodes a test steers through files."""

from pathlib import Path

import farm_nodes as nodes
import flowq
from servers import wait_for


class Bench:
    """The files through which a test steers its nodes and sees what they ran."""

    def __init__(self, folder):
        self.log, self.faults, self.gate = str(folder / "log"), folder / "faults", folder / "gate"
        self.faults.mkdir()

    def ran(self):
        """Since the last call."""
        log = Path(self.log)
        ran = sorted(map(int, log.read_text().split())) if log.exists() else []
        log.unlink(missing_ok=True)
        return ran

    def logged(self, workflow, value, **inputs):
        return workflow.add(nodes.logged, value=value, log=self.log, faults=str(self.faults), **inputs)

    def each_logged(self, values):
        workflow = flowq.Workflow()
        return workflow, self.logged(workflow, workflow.each(values))

    def cached(self, numbers, **inputs):
        workflow = flowq.Workflow()
        workflow.add(nodes.cached, number=workflow.each(numbers), log=self.log, faults=str(self.faults), **inputs)
        return workflow


def held_job(farm, bench):
    """Both slots are busy until the gate opens, and two more items wait."""
    workflow = flowq.Workflow()
    workflow.add(nodes.hold, value=workflow.each(range(4)), until=str(bench.gate), log=bench.log)
    bench.ran()  # Earlier jobs' items would pass for these.
    job_id = farm.submit(workflow)
    wait_for(lambda: Path(bench.log).exists() and len(Path(bench.log).read_text().split()) == 2)
    return job_id
