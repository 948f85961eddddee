"""Completed jobs of any size, written straight into SQL, for tests and benchmarks that review them."""

import hashlib
import random
import time
from itertools import islice

from sqlalchemy import update

import flowq
from flowq.client.submitting import KnownNodes, prepare_job
from flowq.graph.builder import graph_of
from flowq.protocol.jobs import JobOptions
from flowq.protocol.values import pack
from flowq.sdk.packs import load_packs
from flowq.store import jobs, tables
from flowq.store.rows import Pinned, encode_trail
from flowq.store.statements import insert

MODELS, GUIDANCES = ("sdxl", "flux"), (4.0, 7.5)
ANIMALS = ("fox", "heron", "otter", "lynx", "badger", "moth", "whale")
_WORDS = [hashlib.sha256(bytes([n])).hexdigest()[: 4 + n % 5] for n in range(256)]


def add_empty_job(farm, job_id, status="completed"):
    """`farm` is a DirectFarm. The job has one result, `quality`, for `add_results` to fill. No coordinator runs it."""

    load_packs([])
    workflow = flowq.Workflow("stored")
    workflow.output("quality", workflow.add("nodetool.list.GenerateSequence", stop=1))
    prepared = prepare_job(graph_of(workflow), {}, KnownNodes(dict), job_id=job_id, options=JobOptions(seed=0))
    submission = prepared.submission
    pinned = Pinned(submission.graph, submission.descriptors, submission.origin)
    assert jobs.create(farm.database, job_id, submission.workflow_id, pinned, submission.options, (), None)
    set_job(farm, job_id, status=status, started_at=time.time(), ended_at=time.time())


def set_job(farm, job_id, **columns):
    with farm.database.write() as connection:
        connection.execute(update(tables.jobs).where(tables.jobs.c.id == job_id), columns)


def add_assets(farm, job_id, assets):
    """Each is a key and metadata, and perhaps a dict of other fields of its record. Returns the last one's number."""
    job, serial, remaining = farm.job(job_id), farm.serial(job_id), iter(assets)
    number = job.assets
    while some := list(islice(remaining, 5000)):
        rows = []
        for key, metadata, *others in some:
            number += 1
            record = {
                "sha256": hashlib.sha256(b"%d" % number).hexdigest(), "size": 1, "format": "png", "width": 1024,
                "height": 1024, "key": key, "index": number - 1, "worker": f"gpu-{number % 8}", "job_seq": number,
                "frame": None, "seconds": 2 + number % 997 / 997, "metadata": metadata, "number": number,
                "node": "image", "handle": "", "position": 0, "run": job.run, **dict(*others),
            }  # fmt: skip
            place = record["node"], record["handle"], encode_trail(tuple(key))
            rows.append((serial, number, *place, job.run, False, pack(record)))
        with farm.database.write() as connection:
            insert(connection, tables.assets, rows)
            connection.execute(update(tables.jobs).where(tables.jobs.c.serial == serial), {"assets": number})
    return number


def add_results(farm, job_id, values):
    """Pairs of a key and its `quality`."""
    serial = farm.serial(job_id)
    (port,) = farm.plan(job_id).steps["output_quality"].ports.values()
    rows = [(serial, port.node, encode_trail(tuple(key)), port.handle, 1, pack(value)) for key, value in values]
    with farm.database.write() as connection:
        insert(connection, tables.results, rows, replace=True)


def retire(farm, job_id, numbers):
    assets = tables.assets.c
    with farm.database.write() as connection:
        these = (assets.job == farm.serial(job_id)) & assets.number.in_(numbers)
        connection.execute(update(tables.assets).where(these), {"retired": True})


def sweep(images):
    """Two models by a table's rows by two guidances. Each row has a prompt of its own, of some 150 characters."""
    rows, chance = -(-images // 4), random.Random(0)
    prompts = [
        f"a {ANIMALS[row % 7]} number {row + 1}, {' '.join(chance.choices(_WORDS, k=20))}" for row in range(rows)
    ]
    for key in range(images):
        model, rest = divmod(key, 2 * rows)
        row, guidance = divmod(rest, 2)
        yield [key], {
            "prompt": prompts[row], "negative_prompt": "", "seed": 2**64 - 1 - row, "model": MODELS[model],
            "width": 1024, "height": 1024, "steps": 30, "guidance": GUIDANCES[guidance],
            "columns": {"prompt": prompts[row], "sku": f"A{row + 1}", "animal": ANIMALS[row % 7]},
            "n": 2 * model + guidance, "row": row + 1, "score": chance.random(),
        }  # fmt: skip


def with_long_prompts(assets):
    """Each gets a prompt of its own, as a language model writes one: some 500 characters, and not all ASCII."""
    chance = random.Random(2)
    words = ["".join(chance.choices("etaoinshrdlcumwfgyp", k=chance.randint(2, 8))) for _ in range(5000)]
    for key, metadata in assets:
        subject = metadata["prompt"].partition(",")[0]
        prompt = f"{subject}, {' '.join(chance.choices(words, k=78))} \u2014 \u201c{chance.choice(words)}\u201d"
        yield key, metadata | {"prompt": prompt, "columns": metadata["columns"] | {"prompt": prompt}}


def add_job(farm, job_id, images, picture=None, long_prompts=False):
    """A completed `sweep`, with a `score` in each image's metadata and a result `quality` at each key.

    With `picture`, the bytes of a PNG file, every asset is that one blob. Without, none has a blob.
    """
    add_empty_job(farm, job_id)
    blob = {} if picture is None else {"sha256": farm.blobs.put(picture), "size": len(picture)}
    assets = with_long_prompts(sweep(images)) if long_prompts else sweep(images)
    add_assets(farm, job_id, ((key, metadata, blob) for key, metadata in assets))
    chance = random.Random(1)
    add_results(farm, job_id, (([key], chance.random()) for key in range(images)))
