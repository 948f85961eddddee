"""The diamond on two slots, beside Celery chords and Dask distributed. Start-up is left out of all three."""

import statistics
import time

import bench_celery
import rig

from servers import Postgres, Valkey

ITEMS = 20_000
PEER_ITEMS = 2_000
"""The peers get slower with more items, so the smaller job favours them."""
ROUNDS = 3

_CHORDS = """
import statistics, time
from celery import chord
def diamond(items):
    began = time.perf_counter()
    results = [chord([left.s(i), right.s(i)])(join.s()) for i in range(items)]
    assert [result.get() for result in results] == [3 * i + 1 for i in range(items)]
    return 3 * items / (time.perf_counter() - began)
diamond(20)
print(statistics.median(diamond({items}) for _ in range({rounds})))
"""


def flowq_rate(database=None):
    with rig.farm_of(2, database) as farm:
        farm.run(rig.diamond(20))
        rates = []
        for number in range(ROUNDS):
            job = rig.run_attached(farm, rig.diamond(ITEMS), f"diamond{number}")
            rig.check_diamond(farm, job.id, ITEMS)
            rates.append(3 * ITEMS / rig.seconds_of(job))
    return statistics.median(rates)


def celery_rate():
    valkey = Valkey()
    try:
        with bench_celery.worker(valkey.url, 2):
            return bench_celery.client(valkey.url, _CHORDS.format(items=PEER_ITEMS, rounds=ROUNDS))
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
        return statistics.median(diamond(PEER_ITEMS) for _ in range(ROUNDS))


def measure():
    celery, dask = celery_rate(), dask_rate()
    peers, postgres = f"Celery chords {celery:,.0f}/s, Dask {dask:,.0f}/s", Postgres()
    try:
        rates = {"SQLite": flowq_rate(), "PostgreSQL": flowq_rate(postgres.new_database())}
    finally:
        postgres.remove()
    rows = []
    for name, rate in rates.items():
        ratio = rate / max(celery, dask)
        target = ("at least 3", ratio >= 3) if name == "SQLite" else ("", None)
        rows.append(rig.row(f"Diamond, {name}", f"{rate:,.0f} invocations/s", peers, f"{ratio:.1f}", *target))
    return rows


if __name__ == "__main__":
    rig.show(measure())
