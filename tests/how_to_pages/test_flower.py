import itertools

import httpx

from servers import free_port, wait_for


def test_flower_opens_with_the_farms_token_and_shows_the_jobs_tasks_without_prompts(how_to):
    port = free_port()
    page = how_to("flower", replace={"--port 7777": "--port 0", "5555": port}, own_farm=True)
    token = page.run(until="cat ")[-1].out.strip()

    with httpx.Client(base_url=f"http://127.0.0.1:{port}", auth=("flowq", token), trust_env=False, timeout=60) as site:

        def tasks():
            return site.get("/api/tasks").raise_for_status().json()

        # A slot reports tasks once Flower has asked it to, which takes less time than a reader needs to log in.
        probe = ["generate", "--prompt", "probe", "--model", "procedural", "--size", "16x16", "--no-cache"]
        outs = (f"probe-{number}" for number in itertools.count())
        wait_for(lambda: page.flowq(*probe, "--out", next(outs)) and tasks(), what="a first task")
        page.run()
        wait_for(
            lambda: any((task["args"] or "").startswith("job=watched node=image key=[") for task in tasks().values())
        )
        assert page.lines("out/manifest.jsonl")[0]["prompt"] not in str(tasks())
        assert "backlog" in site.get("/broker").raise_for_status().text
