import json
import os
from collections import Counter

from servers import wait_for

# A model that is slow, and short of memory for two rows, while the files of those names exist. One row always fails.
ENGINE = """
import os, time
import PIL.Image
import flowq

class Unreliable(flowq.Engine):
    def defaults(self, model, options):
        return flowq.ModelDefaults("Unreliable", width=8, height=8, steps=1)

    def generate(self, requests, ctx):
        for request in requests:
            boats = int(request.prompt.split()[-2])
            if os.path.exists("slow"):
                time.sleep(0.2)
            if boats in (200, 201) and os.path.exists("short"):
                raise RuntimeError("CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling cublasCreate(handle)")
            if boats == 240:
                raise ValueError("The prompt was refused by the safety checker.")
            yield flowq.Drawn(PIL.Image.new("RGB", (8, 8), (boats, request.seed, 0)))

class Plugin(flowq.EnginePlugin):
    name = "unreliable"

    def load(self, model, device, wanted, options):
        return Unreliable()
"""


def test_a_detached_job_outlives_its_commands_and_its_failures_are_mended_one_cause_at_a_time(how_to):
    page = how_to("unattended", replace={"./sdxl": "unreliable"}, own_farm=True)
    (record := page.folder / "site/unreliable-1.dist-info").mkdir(parents=True)
    (record.parent / "unreliable.py").write_text(ENGINE)
    (record / "METADATA").write_text("Metadata-Version: 2.1\nName: unreliable\nVersion: 1\n")
    (record / "entry_points.txt").write_text("[flowq.engines]\nunreliable = unreliable:Plugin\n")
    page.env["PYTHONPATH"] += f"{os.pathsep}{record.parent}"
    (page.folder / "prompts.csv").write_text("prompt\n" + "".join(f"a bay with {n} boats\n" for n in range(1, 251)))
    for name in ("slow", "short"):
        (page.folder / name).touch()

    def job():
        return json.loads(page.flowq("status", "night", "--json").stdout)

    page.run(until="flowq watch night")
    assert wait_for(lambda: (found := job())["assets"] and found)["status"] == "running"
    page.run(until="flowq pause night")
    wait_for(lambda: job()["status"] == "paused")
    (page.folder / "slow").unlink()

    page.run(until="flowq failures night")
    assert len(page.lines("night/failures.jsonl")) == 12
    (page.folder / "short").unlink()
    page.run(until="flowq retry night")
    assert Counter(line["inputs"]["prompt"] for line in page.lines("night/failures.jsonl")) == {
        "a bay with 240 boats": 4
    }

    page.run()
    assert len(list((page.folder / "night/images").iterdir())) == 996
    assert page.lines("night/failures.jsonl") == []
    assert not page.processes()
