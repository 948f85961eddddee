"""The same generator on plain Celery with its defaults: one queue, and a process keeps the last model that it used."""

import os
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

from celery import Celery
from models_nodes import IMAGE_SECONDS, LOAD_SECONDS

app = Celery("models", broker=os.environ.get("PEER_REDIS"), backend=os.environ.get("PEER_REDIS"), set_as_current=False)
_held = [None]


@app.task(name="image")
def image(model):
    if loads := _held != [model]:
        time.sleep(LOAD_SECONDS)
        _held[0] = model
    time.sleep(IMAGE_SECONDS)
    return loads, time.time()


@contextmanager
def pool(url, slots):
    """Gives a function that runs an image for each of a list of models, and returns the seconds and the loads."""
    client = Celery(broker=url, backend=url, set_as_current=False)

    def run(models):
        began = time.time()
        sent = [client.send_task("image", (model,)) for model in models]
        loads, ends = zip(*(result.get(timeout=600) for result in sent), strict=True)
        return max(ends) - began, sum(loads)

    process = subprocess.Popen(
        [sys.executable, "-m", "celery", "-A", "models_celery", "worker", "-c", str(slots)],
        cwd=Path(__file__).parent,
        env=os.environ | {"PEER_REDIS": url},
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )
    try:
        run(["start-up"] * slots)
        yield run
    finally:
        process.terminate()
        process.wait()
        client.close()
