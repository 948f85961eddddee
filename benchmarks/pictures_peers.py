"""Draws and saves without flowq: as a plain loop when it is run, and as a plain Celery task with Celery's defaults."""

import functools
import io
import json
import os
import sys

import pictures_nodes
from celery import Celery
from obstore.store import from_url

import flowq

app = Celery("pictures", broker=os.getenv("PEER_REDIS"), backend=os.getenv("PEER_REDIS"), set_as_current=False)


@functools.cache
def open_store(url):
    return from_url(url, client_options={"allow_http": True}) if url.startswith("s3:") else from_url(url, mkdir=True)


def draw_and_save(node, number, url, inputs):
    store = open_store(url)
    item = flowq.Image.from_bytes(bytes(store.get(f"inputs/{number}.png").bytes())) if node == "redraw" else number
    getattr(pictures_nodes, node)(item, **inputs).save(file := io.BytesIO(), "png")
    store.put(f"outputs/{os.getpid()}-{number}.png", file.getvalue())


app.task(name="draw_and_save")(draw_and_save)

if __name__ == "__main__":
    for arguments in json.loads(sys.argv[1]):
        draw_and_save(*arguments)
