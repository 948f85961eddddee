"""Prints the tables of the page on performance. Name some benchmarks to run only those. Use an idle machine."""

import importlib
import sys

import rig

BENCHMARKS = [
    "throughput",
    "scale",
    "resuming",
    "updating",
    "redoing",
    "archives",
    "latency",
    "isolation",
    "busy",
    "comfyui_busy",
    "pictures",
    "placement",
    "models",
    "tables",
    "output_folder",
    "reviewing",
    "chains",
    "checking",
    "starting",
]

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(BENCHMARKS):
        sys.exit(f"There is no benchmark {unknown.pop()}. Choose among: {', '.join(BENCHMARKS)}.")
    print("| What | flowq | Beside | Ratio | Target | |\n|---|---|---|---|---|---|")
    for name in sys.argv[1:] or BENCHMARKS:
        rig.show(importlib.import_module(name).measure())
