"""The diamond on two slots, beside Celery chords and Dask distributed. Start-up is left out of all three."""

import statistics
import time

import bench_celery
import rig

from servers import Postgres, Valkey

ITEMS = 20_000
PEER_ITEMS = 2_000
"""The peers get slower with more items, so the smaller job favours them."""
ROUNDS = 5
"""Each has all four in turn, since a shared machine's speed drifts within a minute."""

_CHORDS = """
import time
from celery import chord
def diamond(items):
    began = time.perf_counter()
    results = [chord([left.s(i), right.s(i)])(join.s()) for i in range(items)]
    assert [result.get() for result in results] == [3 * i + 1 for i in range(items)]
    return 3 * items / (time.perf_counter() - began)
diamond(20)
print(diamond({items}))
"""


def flowq_rate(database=None):
    with rig.farm_of(2, database) as farm:
        farm.run(rig.diamond(20))
        job = rig.run_attached(farm, rig.diamond(ITEMS), "diamond")
        rig.check_diamond(farm, job.id, ITEMS)
    return 3 * ITEMS / rig.seconds_of(job)


def celery_rate():
    valkey = Valkey()
    try:
        with bench_celery.worker(valkey.url, 2):
            return bench_celery.client(valkey.url, _CHORDS.format(items=PEER_ITEMS))
    finally:
        valkey.stop()


def dask_rate():
    from distributed import Client, LocalCluster

    def diamond(items):
        began = time.perf_counter()
        sides = [client.map(side, range(items), pure=False) for side in (lambda i: i + 1, lambda i: i * 2)]
        assert client.gather(client.map(lambda a, b: a + b, *sides)) == [3 * i + 1 for i in range(items)]
        return 3 * items / (time.perf_counter() - began)

    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, Client(cluster) as client:
        diamond(20)
        return diamond(PEER_ITEMS)


def measure():
    postgres = Postgres()
    try:
        rounds = [
            (celery_rate(), flowq_rate(), dask_rate(), flowq_rate(postgres.new_database())) for _ in range(ROUNDS)
        ]
    finally:
        postgres.remove()
    celery, on_sqlite, dask, on_postgresql = zip(*rounds, strict=True)
    peers = f"Celery chords {statistics.median(celery):,.0f}/s, Dask {statistics.median(dask):,.0f}/s"
    rows = []
    for name, rates in {"SQLite": on_sqlite, "PostgreSQL": on_postgresql}.items():
        ratios = [ours / max(theirs) for ours, *theirs in zip(rates, celery, dask, strict=True)]
        ratio, ours = statistics.median(ratios), f"{statistics.median(rates):,.0f} invocations/s"
        target = ("at least 10", ratio >= 10) if name == "SQLite" else ("", None)
        spread = f"{ratio:.1f} ({min(ratios):.1f} to {max(ratios):.1f})"
        rows.append(rig.row(f"Diamond, {name}", ours, peers, spread, *target))
    return rows


if __name__ == "__main__":
    rig.show(measure())
