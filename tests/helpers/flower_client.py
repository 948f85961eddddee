"""A running `flowq flower`, as its pages and API show it."""

import re

import httpx

from servers import wait_for


class FlowerClient(httpx.Client):
    def __init__(self, process, password):
        found = wait_for(
            lambda: re.search(r"Flower: (http://\S+)", process.log.read_text()), 120, process.log.read_text
        )
        super().__init__(base_url=found[1], auth=("flowq", password), timeout=60, trust_env=False)
        self.process = process

    def json(self, path, **query):
        return self.get(path, params=query).raise_for_status().json()

    def online(self):
        return [name for name, alive in self.json("/api/workers", status=1).items() if alive]

    def tasks(self, job, state=None):
        tasks = [task for task in self.json("/api/tasks").values() if f"job={job} " in (task["args"] or "")]
        return [task for task in tasks if state in (None, task["state"])]
