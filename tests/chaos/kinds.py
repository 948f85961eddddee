"""The kinds of fault.

Each is a function of the farm, its victim and its seconds. One that lasts is a generator, which yields how long to wait
before its next step, or a condition to wait for.
"""

import signal
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from chaos.farm import REDIS, SQL, STORE
from chaos.s3_stub import Overload
from faults import harm

WORKER, LEADER, JOB = "worker", "leader", "job"


class Kind(NamedTuple):
    name: str
    target: str
    do: Callable
    may_be_long: bool
    kills: str | None
    """The "child" that runs a worker's nodes, or "all" that a host runs."""
    store: str | None
    """The only store that it applies to."""


KINDS = []


def _kind(target, *, long=False, kills=None, store=None):
    def add(do):
        KINDS.append(Kind(do.__name__.replace("_", "-"), target, do, long, kills, store))
        return do

    return add


def _for(seconds, mend):
    try:
        yield seconds
    finally:
        mend()


def _silent(farm, lines, seconds):
    with farm.holed(lines):
        yield seconds


@_kind(WORKER, kills="child")
def child_killed(farm, host, seconds):
    host.child.kill()


@_kind(WORKER, kills="child")
def slot_killed(farm, host, seconds):
    host.child.parent().kill()


@_kind(WORKER, kills="all")
def supervisor_killed(farm, host, seconds):
    host.process.kill()


@_kind(WORKER, kills="all")
def worker_killed(farm, host, seconds):
    harm.kill(host.process)


@_kind(WORKER, kills="all")
def worker_reclaimed(farm, host, seconds):
    harm.send(harm.family(host.process), signal.SIGTERM)


@_kind(WORKER, long=True)
def worker_frozen(farm, host, seconds):
    return _for(seconds, harm.freeze(host.process))


@_kind(WORKER, long=True)
def worker_black_hole(farm, host, seconds):
    return _silent(farm, host.lines.values(), seconds)


@_kind(WORKER)
def worker_nat_forgets(farm, host, seconds):
    for line in host.lines.values():
        line.forget()


@_kind(WORKER, long=True, store="folder")
def worker_folder_unmounted(farm, host, seconds):
    return _for(seconds, host.mount.unmount())


@_kind(LEADER, kills="all")
def leader_killed(farm, host, seconds):
    harm.kill(host.process)


@_kind(LEADER, kills="all")
def leader_stopped(farm, host, seconds):
    host.process.terminate()


@_kind(LEADER, long=True)
def leader_frozen(farm, host, seconds):
    return _for(seconds, harm.freeze(host.process))


@_kind(LEADER, long=True)
def leader_black_hole(farm, host, seconds):
    return _silent(farm, host.lines.values(), seconds)


@_kind(LEADER)
def leader_nat_forgets(farm, host, seconds):
    for line in host.lines.values():
        line.forget()


@_kind(REDIS)
def redis_restarted_empty(farm, _, seconds):
    primary = farm.redis.primary
    snapshot = Path(primary.client.config_get("dir")["dir"], "dump.rdb")
    primary.stop()
    snapshot.unlink(missing_ok=True)
    return _for(seconds / 3, primary.start)


@_kind(REDIS, long=True)
def redis_full(farm, _, seconds):
    return _for(seconds, harm.fill_redis(farm.redis.primary))


@_kind(REDIS)
def redis_frozen(farm, _, seconds):
    return _for(seconds, harm.freeze(farm.redis.primary.process))


@_kind(REDIS)
def redis_connections_cut(farm, _, seconds):
    harm.cut_redis(farm.redis.primary)


@_kind(REDIS, long=True)
def redis_black_hole(farm, _, seconds):
    return _silent(farm, farm.lines_to(REDIS), seconds)


@_kind(REDIS)
def redis_failover(farm, _, seconds):
    """The old primary stays up as a replica, and its name leads to it for a while longer."""
    farm.redis.promote()
    yield seconds / 3
    farm.point_at_primary(REDIS)


@_kind(REDIS)
def redis_failover_losing_data(farm, _, seconds):
    farm.redis.stop_replicating()
    yield seconds / 2
    farm.redis.promote(lossless=False)
    farm.point_at_primary(REDIS)
    farm.redis.rejoin()


@_kind(SQL)
def postgresql_crashed(farm, _, seconds):
    farm.postgres.primary.stop()
    return _for(seconds / 3, farm.postgres.primary.start)


@_kind(SQL)
def postgresql_connections_cut(farm, _, seconds):
    harm.cut_postgres(farm.database)


@_kind(SQL, long=True)
def postgresql_black_hole(farm, _, seconds):
    return _silent(farm, farm.lines_to(SQL), seconds)


@_kind(SQL)
def postgresql_failover(farm, _, seconds):
    """It loses no commit. The old primary stays up, read-only, and its name leads to it for a while longer."""
    farm.postgres.promote()
    yield seconds / 3
    farm.point_at_primary(SQL)


@_kind(STORE, store="folder")
def store_failing(farm, _, seconds):
    return _for(seconds / 2, farm.store.whole.spoil())


@_kind(STORE, long=True, store="folder")
def store_refusing_writes(farm, _, seconds):
    return _for(seconds / 2, farm.store.writes.spoil())


@_kind(STORE, long=True, store="s3")
def s3_black_hole(farm, _, seconds):
    return _silent(farm, farm.lines_to(STORE), seconds)


@_kind(STORE, long=True, store="s3")
def s3_503_to_all(farm, _, seconds):
    return _for(seconds, farm.s3.refuse(Overload(1)))


@_kind(STORE, long=True, store="s3")
def s3_503_to_half(farm, _, seconds):
    return _for(seconds, farm.s3.refuse(Overload(0.5)))


@_kind(STORE, store="s3")
def s3_503_after_writing(farm, _, seconds):
    return _for(seconds, farm.s3.refuse(Overload(1, after_writing=True)))


@_kind(JOB)
def paused_and_resumed(farm, user, seconds):
    yield user.order(user.pause_and_resume, "pause")


@_kind(JOB)
def interrupted_and_resumed(farm, user, seconds):
    yield user.order(user.pause_and_resume, "interrupt")


@_kind(JOB)
def priority_changed(farm, user, seconds):
    yield user.order(user.change_priority)


@_kind(JOB)
def blob_lost_and_resumed(farm, user, seconds):
    yield user.order(user.lose_a_picture)
