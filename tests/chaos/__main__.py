"""The command behind `make chaos`."""

import argparse
import os
import shutil
import signal
import sys
import tempfile
import time
from pathlib import Path

from chaos.trial import trial


def positive(text):
    if (number := int(text)) < 1:
        raise argparse.ArgumentTypeError("give at least 1")
    return number


parser = argparse.ArgumentParser("chaos", description="Run a job through random faults, and audit what is left.")
parser.add_argument("--seed", type=int, default=1, help="fixes the faults' order and durations (default: 1)")
parser.add_argument("--items", type=positive, default=3000, help="(default: 3000)")
parser.add_argument("--faults", type=positive, default=34, help="(default: 34, which is each kind twice)")
parser.add_argument("--workers", type=positive, default=3, help="(default: 3)")
options = parser.parse_args()
if options.items < 10 * options.faults:
    parser.error("--items must be at least ten times --faults, so that every fault finds work in flight")

signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))  # So that the farm is ended too.
for name in [name for name in os.environ if name.startswith("FLOWQ_")]:
    del os.environ[name]
folder, began = Path(tempfile.mkdtemp(prefix="flowq-chaos-")), time.monotonic()
print(f"Seed {options.seed}. The logs are in {folder}, which is kept if the audit fails.", flush=True)
figures = trial(
    folder, **vars(options), tell=lambda line: print(f"{time.monotonic() - began:6.0f} s{line}", flush=True)
)
print("\nThe audit passed.", *(f"{name:34}{value:10,}" for name, value in figures.items()), sep="\n")
shutil.rmtree(folder)
