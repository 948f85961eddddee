"""One chaos run, from starting its servers to its figures."""

import threading
import time
from contextlib import ExitStack

from chaos import audit, workload
from chaos.storm import LEASE, Storm
from farms import LiveFarm
from faults.harm import FailingStore
from flowq.protocol.jobs import ACTIVE
from servers import Postgres


def trial(folder, seed, items, faults, workers, tell=print):
    """Returns the figures, or raises AssertionError."""
    with ExitStack() as stack:
        postgres = Postgres()
        stack.callback(postgres.remove)
        database, store, expected = postgres.new_database(), FailingStore(folder), workload.Expected(items)
        settings = {"FLOWQ_LEASE_SECONDS": str(LEASE), "FLOWQ_STORAGE_URL": store.url, "CHAOS_FOLDER": str(folder)}
        farm = LiveFarm(folder, database, [workload.PACK], **settings)
        stack.callback(farm.close)
        storm = Storm(farm, postgres, database, store, workers, seed, expected.invocations)
        farm.wait_for_slots(workers)
        storm.pace(faults)

        began, job_id, followed = time.monotonic(), farm.submit(workload.workflow(items)), []
        batches = farm.api.follow(job_id)
        durable = (event for batch in batches for event in batch if "job_seq" in event)
        follower = threading.Thread(target=lambda: followed.extend(durable), daemon=True)
        follower.start()
        storm.rage(faults, tell)
        storm.until(lambda: farm.api.job(job_id).status not in ACTIVE, "the job to end")
        seconds = time.monotonic() - began
        storm.until(lambda: not follower.is_alive(), "the follower to end")

        job, events = farm.api.job(job_id), farm.events(job_id)
        audit.results(farm, job, expected)
        audit.history(events, followed, job, expected)
        audit.assets(farm, store, events, job, expected)
        redis_bytes = audit.nothing_is_left(farm, storm)
        storm.executions.read()
        return {
            "faults": storm.landed.total(),
            "faults with work in flight": storm.in_flight,
            **{f"  {kind}": count for kind, count in sorted(storm.landed.items())},
            "seconds": round(seconds),
            "items": items,
            "items that always fail": len(expected.failed),
            "invocations": expected.invocations,
            "invocations redone": storm.executions.total - expected.executions,
            "durable events": len(events),
            "assets": job.assets,
            "bytes left in Redis": redis_bytes,
        }
