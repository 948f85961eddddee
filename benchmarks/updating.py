"""`generate --update` of a finished job, at two sizes: `python benchmarks/updating.py 30000 200000` names others.

Three rows are edited in place. Then one is inserted at the top, which is the worst case: every image gets another key,
another asset and another file name. Times are the CPU's, of the command and the coordinator together. The
images are really drawn and written, so a million rows take an hour or two of it.
"""

import os
import sys
import time
from contextlib import suppress
from typing import NamedTuple

import psutil
import rig

SIZES = (20_000, 60_000)
"""The smaller must fill the window of 16,384 keys, or memory would seem to grow with the job."""
COMMAND = ("generate", "table.csv", "--model", "procedural", "--size", 8, "--steps", 1, "--no-cache", "--out", "out")


class Figures(NamedTuple):
    microseconds: float
    """For each row."""
    command_mb: float
    coordinator_mb: float


def generate(farm, prompts, *options, says):
    with (farm.folder / "table.csv").open("w") as table:
        table.write("prompt,sku\n")
        table.writelines(f"{prompt},{prompt[-7:]}\n" for prompt in prompts)
    return timed(farm, [*COMMAND, *options], len(prompts), says)


def timed(farm, arguments, rows, says):
    leader = psutil.Process(farm.leader.pid)
    before, command = sum(leader.cpu_times()[:2]), farm.start(*arguments)
    process, peaks = psutil.Process(command.pid), [0, 0]
    while not (ended := os.wait4(command.pid, os.WNOHANG))[0]:
        with suppress(psutil.Error):
            peaks = [max(peak, each.memory_info().rss) for peak, each in zip(peaks, (process, leader), strict=True)]
        time.sleep(0.05)
    assert says in command.log.read_text(), command.log.read_text()[-2000:]
    seconds = ended[2].ru_utime + ended[2].ru_stime + sum(leader.cpu_times()[:2]) - before
    return Figures(seconds / rows * 1e6, peaks[0] / 1e6, peaks[1] / 1e6)


def figures(rows):
    prompts = [f"a harbour {number:07}" for number in range(rows)]
    with rig.farm_of(2) as farm:
        generate(farm, prompts, says="The job completed")
        for place in (0, rows // 2, rows - 1):
            prompts[place] = f"a hill {place:07}"
        edited = generate(farm, prompts, "--update", says=f"Kept {rows - 3:,} images, drew 3 and removed 3.")
        moved = generate(farm, ["a heron first", *prompts], "--update", says=f"Kept {rows:,} images, drew 1 and")
    return {"three rows edited": edited, "every row moved": moved}


def measure(sizes=SIZES):
    (few, many), rows = sizes, []
    small, large = figures(few), figures(many)
    for case in large:
        for field, what, unit, most in (
            ("microseconds", "CPU time per row", "µs", 1.2),
            ("command_mb", "the command's peak memory", "MB", 1.25),
            ("coordinator_mb", "the coordinator's peak memory", "MB", 1.25),
        ):
            ours, peer = getattr(large[case], field), getattr(small[case], field)
            beside, ratio = f"{peer:.0f} {unit} at {few:,}", ours / peer
            title = f"Updating {many:,} images, {case}: {what}"
            rows.append(rig.row(title, f"{ours:.0f} {unit}", beside, f"{ratio:.2f}", f"at most {most}", ratio <= most))
    return rows


if __name__ == "__main__":
    rig.show(measure(tuple(map(int, sys.argv[1:])) or SIZES))
