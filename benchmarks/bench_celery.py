"""Plain Celery as a peer: its defaults, with Redis as broker and result backend."""

import os
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

from celery import Celery

app = Celery("peer", broker=os.environ.get("PEER_REDIS"), backend=os.environ.get("PEER_REDIS"))
HERE = Path(__file__).parent


@app.task(name="left")
def left(value):
    return value + 1


@app.task(name="right")
def right(value):
    return value * 2


@app.task(name="join")
def join(pair):
    return sum(pair)


@contextmanager
def worker(url, concurrency, *options):
    command = [sys.executable, "-m", "celery", "-A", "bench_celery", "worker", "-c", str(concurrency), *options]
    environment = os.environ | {"PEER_REDIS": url}
    process = subprocess.Popen(command, cwd=HERE, env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    try:
        yield
    finally:
        process.terminate()
        process.wait()


def client(url, code):
    """Run code that uses this module in a process of its own, and return the number that it prints."""
    command = [sys.executable, "-c", f"from bench_celery import *\n{code}"]
    return float(
        subprocess.run(command, cwd=HERE, env=os.environ | {"PEER_REDIS": url}, check=True, capture_output=True).stdout
    )
