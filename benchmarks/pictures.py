"""How much of the time the card works when a node returns real pictures, beside a plain loop and plain Celery.

    python benchmarks/pictures.py                 # every row
    python benchmarks/pictures.py 2 3 --alone     # two rows, without the peers

The card is a sleep, which the node times itself. Busy is that time over each slot's time from its first call's start
to its last call's end. That leaves out the saving of the last picture, which flatters the peers' short runs a little.
The two slots share one line to S3 and Redis, as on one rented host. The coordinator is beside its servers.
"""

import argparse
import importlib.util
import itertools
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import NamedTuple
from unittest import mock

sys.path.extend(str(Path(__file__).resolve().parents[1] / "tests" / folder) for folder in ("helpers", "stand_ins"))

import httpx
import pictures_nodes
import pictures_peers
import rig
from celery import Celery

import flowq
from farms import LiveFarm, read_lines
from flowq.protocol.jobs import ACTIVE
from flowq.sdk.images.encoding import encode
from photographs import photograph
from s3_server import aws_settings
from servers import Valkey, free_port, wait_for
from slow_line import SlowLine

HERE = Path(__file__).resolve().parent
MBIT = 50
FLOWQ_SECONDS, PEER_SECONDS = 24, 8
DIFFUSED = 60


class Case(NamedTuple):
    what: str
    seconds: float = 0
    target: float | None = None
    rtt: float = 0
    """With none, the store is a folder and there is no line."""
    node: str = "draw"
    stepping: bool = False
    slots: int = 2

    def inputs(self, log):
        card = {} if self.node == "diffuse" else {"seconds": self.seconds, "stepping": self.stepping}
        return {"log": str(log), **card}


CASES = {
    1: Case("0.3 s a picture, loopback and a folder", 0.3, 0.95),
    2: Case(f"1 s a picture, S3 and Redis at 100 ms and {MBIT} Mbit/s", 1, 0.97, rtt=0.1),
    3: Case("The same with an input image for each item", 1, 0.95, rtt=0.1, node="redraw"),
    4: Case(f"1 s a picture, S3 and Redis at 250 ms and {MBIT} Mbit/s", 1, 0.95, rtt=0.25),
    5: Case("0.3 s a picture on loopback, needing the GIL every millisecond", 0.3, stepping=True),
    6: Case("The tiny diffusers pipeline's median gap between calls", node="diffuse", slots=1),
}


class Site(NamedTuple):
    """Where a row runs: its folder, the URL of its store, and the workers' line if they have one."""

    folder: Path
    store: str
    line: SlowLine | None

    def worker_env(self, **urls):
        if not self.line:
            return urls
        routed = {name: self.line.url(url) for name, url in urls.items()}
        return routed | aws_settings(self.line.url(os.environ["AWS_ENDPOINT_URL"]))


@contextmanager
def running(*arguments, env=None, quiet=True):
    output = subprocess.DEVNULL if quiet else None
    command = [sys.executable, *map(str, arguments)]
    process = subprocess.Popen(command, cwd=HERE, env=os.environ | (env or {}), stdout=output, stderr=output)
    try:
        yield process
    finally:
        process.terminate()
        process.wait()


def make_bucket(endpoint):
    try:
        return httpx.put(f"{endpoint}/farm", trust_env=False, timeout=60).raise_for_status()
    except httpx.ConnectError:
        time.sleep(0.2)
        return None


@contextmanager
def site_for(case):
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="flowq-bench-")))
        env = {name: value for name, value in os.environ.items() if not name.startswith("AWS_")}
        helpers = [str(HERE.parent / "tests" / name) for name in ("helpers", "stand_ins")]
        env["PYTHONPATH"] = os.pathsep.join(filter(None, [env.get("PYTHONPATH"), *helpers]))
        stack.enter_context(mock.patch.dict(os.environ, env, clear=True))
        if not case.rtt:
            yield Site(folder, (folder / "store").as_uri(), None)
            return
        port = free_port()
        os.environ.update(aws_settings(endpoint := f"http://127.0.0.1:{port}"))
        stack.enter_context(running("-m", "moto.server", "-H", "127.0.0.1", "-p", port))
        wait_for(lambda: make_bucket(endpoint), what="moto")
        yield Site(folder, f"s3://farm/{folder.name}", stack.enter_context(closing(SlowLine(case.rtt, MBIT))))
        time.sleep(2 * case.rtt)  # The ended workers' connections close across the line, which complains if cut.


def write_inputs(site, count, for_peers):
    (site.folder / "inputs").mkdir()
    for number in range(max(count, for_peers)):
        data = encode(photograph(number), "png", {})
        if number < count:
            (site.folder / f"inputs/{number}.png").write_bytes(data)
        if number < for_peers:
            pictures_peers.open_store(f"{site.store}/peers").put(f"inputs/{number}.png", data)


def calls_in(log):
    """For each process, when each call began and ended, and its time on the card."""
    calls = {}
    for pid, *times in read_lines(log):
        calls.setdefault(pid, []).append(times)
    return list(calls.values())


def through_flowq(case, site, count):
    """The calls, and the job's seconds."""
    log, workflow = site.folder / "flowq.calls", flowq.Workflow()
    if case.node == "redraw":
        item = {"image": workflow.add("nodetool.image.LoadImageFolder", folder=str(site.folder / "inputs"))["image"]}
    else:
        item = {"number": rig.numbers(workflow, count)}
    workflow.output("image", workflow.add(getattr(pictures_nodes, case.node), **item, **case.inputs(log)))
    with closing(LiveFarm(site.folder, packs=[pictures_nodes.__file__], FLOWQ_STORAGE_URL=site.store)) as farm:
        farm.coordinator()
        farm.worker(slots=case.slots, env=site.worker_env(FLOWQ_REDIS_URL=farm.valkey.url))
        farm.wait_for_slots(case.slots)
        job_id, deadline = farm.submit(workflow), time.monotonic() + 600
        while (job := farm.api.job(job_id)).status in ACTIVE and time.monotonic() < deadline:
            time.sleep(0.5)  # Seldom, since the line runs in this process.
        assert job.status == "completed", f"{job.status}: {job.error}\n{farm.logs()}"
        assert len({value["sha256"] for value in farm.values(job_id)}) == count, "Pictures are missing or alike."
    calls = calls_in(log)
    assert sum(map(len, calls)) == count, "Some pictures were drawn twice."
    return calls, rig.seconds_of(job)


def peer_tasks(case, site, count, log):
    return [(case.node, number, f"{site.store}/peers", case.inputs(log)) for number in range(count)]


def through_loop(case, site, count):
    tasks = peer_tasks(case, site, count, log := site.folder / "loop.calls")
    with ExitStack() as stack:
        shares = [json.dumps(tasks[first :: case.slots]) for first in range(case.slots)]
        env = site.worker_env()
        loops = [stack.enter_context(running("pictures_peers.py", share, env=env, quiet=False)) for share in shares]
        assert not any(loop.wait(600) for loop in loops), "A plain loop failed."
    return calls_in(log)


def through_celery(case, site, count):
    tasks = peer_tasks(case, site, count, log := site.folder / "celery.calls")
    with ExitStack() as stack:
        stack.callback((valkey := Valkey()).stop)
        client = stack.enter_context(Celery(broker=valkey.url, backend=valkey.url, set_as_current=False))
        command = ["-m", "celery", "-A", "pictures_peers", "worker", "-c", case.slots]
        # The options only shorten its start, by leaving out the search for other workers.
        command += ["--without-mingle", "--without-gossip"]
        stack.enter_context(running(*command, env=site.worker_env(PEER_REDIS=valkey.url)))
        for result in [client.send_task("draw_and_save", task) for task in tasks]:
            result.get(timeout=600)
    return calls_in(log)


def busy_row(case, site, items, alone):
    # A peer's item takes about this long: the card, encoding, and its turns on the line.
    peer_item = case.seconds + 0.6 + (0.3 + case.rtt if case.rtt else 0)
    count = items or case.slots * round(FLOWQ_SECONDS / case.seconds)
    peer_count = 0 if alone else items or case.slots * round(PEER_SECONDS / peer_item)
    if case.node == "redraw":
        write_inputs(site, count, peer_count)
    # Steps that wait for the GIL take longer, and that wait is not the card's work.
    undisturbed = case.stepping and statistics.median(pictures_nodes.use_card(case.seconds, True) for _ in range(3))

    def on_card(calls):
        return sum(undisturbed or seconds for own in calls for _, _, seconds in own)

    def busy(calls):
        return on_card(calls) / sum(own[-1][1] - own[0][0] for own in calls)

    calls, seconds = through_flowq(case, site, count)
    assert items or len(calls) == case.slots, "A slot did no work, or was restarted."
    ours = f"{busy(calls):.1%} busy ({on_card(calls) / (case.slots * seconds):.1%} of the whole job)"
    beside = ratio = ""
    if not alone:
        loop, celery = (busy(peer(case, site, peer_count)) for peer in (through_loop, through_celery))
        beside, ratio = f"a loop: {loop:.1%}; Celery: {celery:.1%}", f"{busy(calls) / max(loop, celery):.2f} times"
    if case.target is None:
        return rig.row(case.what, ours, beside, ratio, "", None)
    return rig.row(case.what, ours, beside, ratio, f"at least {case.target:.0%}", busy(calls) >= case.target)


def gap_row(case, site, items, alone):
    def described(calls):
        gap = statistics.median(after[0] - before[1] for own in calls for before, after in itertools.pairwise(own))
        call = statistics.median(seconds for own in calls for _, _, seconds in own)
        return f"{gap * 1000:.1f} ms between calls of {call * 1000:.0f} ms"

    ours = described(through_flowq(case, site, items or DIFFUSED)[0])
    beside = "" if alone else f"a loop: {described(through_loop(case, site, items or DIFFUSED))}"
    return rig.row(case.what, ours, beside, "", "", None)


def measure(rows=CASES, items=None, alone=False):
    for case in map(CASES.get, rows):
        if case.node == "diffuse" and not all(map(importlib.util.find_spec, ("torch", "diffusers"))):
            print(f"Skipped, for want of torch and diffusers: {case.what}", file=sys.stderr)
            continue
        with site_for(case) as site:
            row = (gap_row if case.node == "diffuse" else busy_row)(case, site, items, alone)
        yield row


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("rows", nargs="*", type=int, help="; ".join(f"{n}: {case.what}" for n, case in CASES.items()))
    parser.add_argument("--alone", action="store_true", help="leave out the plain loop and Celery")
    parser.add_argument("--items", type=int, help="this many items in each run, to try the benchmark itself")
    options = parser.parse_args()
    if unknown := set(options.rows) - set(CASES):
        parser.error(f"There is no row {unknown.pop()}. Choose among 1 to {len(CASES)}.")
    rig.show(measure(options.rows or CASES, options.items, options.alone))
