"""The diamond at 20,000, 200,000 and 1,000,000 items, each on a new farm, with the export included."""

import threading
import time
from typing import NamedTuple

import psutil
import rig

from flowq.store import jobs, reading


class Figures(NamedTuple):
    coordinator_mb: float
    redis_mb: float
    microseconds: float
    first_result: float


def figures(items):
    with rig.farm_of(2) as farm:
        process, done, peaks = psutil.Process(farm.leader.pid), threading.Event(), [0]

        def sample():
            while not done.wait(0.05):
                peaks.append(max(peaks.pop(), process.memory_info().rss))

        threading.Thread(target=sample, daemon=True).start()
        job = rig.run_attached(farm, rig.diamond(items), "scale")
        seconds = time.time() - job.started_at.timestamp()
        done.set()
        rig.check_diamond(farm, job.id, items)
        early = farm.api.ask(reading.events, farm.api.ask(jobs.find, job.id).serial, 0, 100_000, "generation_complete")
        first = next(event["time"] for event in early if event["node_id"] == "join") - job.created_at.timestamp()
        redis = farm.valkey.client.info("memory")["used_memory_peak"]
        return Figures(max(peaks) / 1e6, redis / 1e6, seconds / items * 1e6, first)


def measure():
    small, large, huge = figures(20_000), figures(200_000), figures(1_000_000)
    memory, pace = large.coordinator_mb / small.coordinator_mb, large.microseconds / small.microseconds
    at_a_million = (
        f"{huge.coordinator_mb:.0f} MB, Redis {huge.redis_mb:.0f} MB, first result after {huge.first_result:.1f} s, "
        f"{huge.microseconds:.0f} s in all"
    )
    return [
        rig.row(
            "Coordinator's peak memory, 200,000 items",
            f"{large.coordinator_mb:.0f} MB",
            f"{small.coordinator_mb:.0f} MB at 20,000",
            f"{memory:.2f}",
            "at most 1.25",
            memory <= 1.25,
        ),
        rig.row(
            "Time per item with export, 200,000 items",
            f"{large.microseconds:.0f} µs",
            f"{small.microseconds:.0f} µs at 20,000",
            f"{pace:.2f}",
            "at most 1.2",
            pace <= 1.2,
        ),
        rig.row(
            "1,000,000 items",
            at_a_million,
            f"Redis {large.redis_mb:.0f} MB at 200,000",
            "",
            "under 400 MB",
            huge.coordinator_mb < 400,
        ),
    ]


if __name__ == "__main__":
    rig.show(measure())
