"""The command behind `make chaos`."""

import argparse
import logging
import os
import shutil
import signal
import sys
import tempfile
from dataclasses import asdict
from pathlib import Path

from chaos.kinds import KINDS
from chaos.storm import kinds_for
from chaos.trial import Options, trial


def at_least(least, kind=int):
    def number(text):
        if not (value := kind(text)) >= least:
            raise argparse.ArgumentTypeError(f"give at least {least}")
        return value

    return number


parser = argparse.ArgumentParser(
    "chaos",
    description="Run jobs through random faults, and audit what is left.",
    formatter_class=argparse.ArgumentDefaultsHelpFormatter,
)
add = parser.add_argument
add("--seed", type=int, help="fixes the faults' kinds and durations")
add("--faults", type=at_least(1), help="how many")
add("--workers", type=at_least(1), help="each has one slot")
add("--store", choices=["folder", "s3"], help="s3 is a stub on loopback")
add("--rtt", type=at_least(0, float), help="milliseconds from a worker to Redis, and from any host to S3, and back")
add("--mbit", type=at_least(0, float), help="Mbit/s on each of those lines; 0 for no limit")
add("--pgbouncer", action="store_true", help="reach PostgreSQL through PgBouncer, in transaction mode")
add("--seconds-per-fault", type=at_least(0, float), help="the pace; faults overlap more while the run is behind it")
add("--faults-per-job", type=at_least(1), help="then the job is let end and is audited, and the next begins")
add("--long-every", type=at_least(0), help="of each kind that can, one in this many lasts 21 to 35 s; 0 for none")
add("--only", nargs="+", metavar="KIND", choices=[kind.name for kind in KINDS], help="of: %(choices)s")
add("--keep", action="store_true", help="keep the logs even if the audit passes")
parser.set_defaults(**asdict(Options()))
given = vars(parser.parse_args())
keep, options = given.pop("keep"), Options(**given)
if unfit := set(options.only) - {kind.name for kind in kinds_for(options)}:
    parser.error(f"{', '.join(sorted(unfit))} cannot happen with --store {options.store}")

signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))  # So that the farm is ended too.
for name in [name for name in os.environ if name.startswith("FLOWQ_")]:
    del os.environ[name]
folder = Path(tempfile.mkdtemp(prefix="flowq-chaos-"))
print(f"Seed {options.seed}. The logs are in {folder}, which is kept unless the audit passes.", flush=True)
logging.basicConfig(filename=folder / "users.log", format="%(asctime)s %(message)s")
report = trial(folder, options, lambda line: print(line, flush=True))
print("", *(f"{name:38}{value:10,}" for name, value in report.figures.items() if value is not None), "", sep="\n")
if report.problems:
    sys.exit("\n".join([*report.problems, f"The audit failed. The logs and the state are in {folder}."]))
print("The audit passed.")
if not keep:
    shutil.rmtree(folder)
