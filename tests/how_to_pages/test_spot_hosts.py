import flowq
from checkout import CHECKOUT, STAND_INS
from farms import url_of


def test_a_priced_host_does_the_job_and_switches_off_once_it_is_drained(how_to, make_farm, tmp_path):
    farm = make_farm(FLOWQ_TOKEN="the-spot-farms-token")
    url = url_of(farm.coordinator("--port", 0))
    # A job that may yet need the slot keeps the worker for as long as it is not drained, however slow this test is.
    waiting = flowq.Workflow("waiting")
    waiting.add("nodetool.image.TextToImage", model="procedural", prompt=waiting.add("flowq.input.Stream"))
    farm.submit(waiting)
    (sudo := tmp_path / "sudo").write_text('#!/bin/sh\necho "As root: $*"\n')
    sudo.chmod(0o755)
    host = {name: farm.env[name] for name in ("FLOWQ_HOME", "FLOWQ_REDIS_URL", "FLOWQ_TOKEN")} | {
        "FLOWQ_URL": url,
        "FAKE_GPUS": '[["NVIDIA L4", 23034]]',
        "PYTHONPATH": f"{STAND_INS / 'fake_nvml'}:{CHECKOUT}:{CHECKOUT / 'workers'}",
    }
    page = how_to("spot-hosts", replace={"idle 600": "idle 2", "sudo": sudo}, env=host, own_farm=True)

    page.run(until="flowq cost")
    made, (worker,) = page.lines("night/manifest.jsonl"), page.background
    assert len(made) == 12 and all(line["worker"].startswith("spot1-") for line in made)
    assert farm.api.job("night").cost > 0 and "night" in page.steps[-1].out
    assert "As root" not in worker.output

    page.run()
    assert worker.wait() == 0
    assert "so the worker exits" in worker.output and "As root: poweroff" in worker.output
