"""`flowq redo` with half of a job rejected, beside making the job: `python benchmarks/redoing.py 100000`.

Times are the CPU's, of the command and the coordinator together. The images are really drawn and written.
"""

import sys

import rig
from updating import COMMAND, timed

from farms import read_lines

ROWS = 20_000


def measure(rows=ROWS):
    with rig.farm_of(2) as farm:
        with (farm.folder / "table.csv").open("w") as table:
            table.write("prompt,side\n")
            table.writelines(f"a harbour {number},{'ab'[number % 2]}\n" for number in range(rows))
        made = timed(farm, [*COMMAND, "--job-id", "large"], rows, "The job completed")
        farm.flowq("mark", "large", "rejected", "--where", "side=b")
        redone = timed(farm, ["redo", "large"], rows, f"Redoing {rows // 2:,} images.")
        seeds = [line["seed"] for line in read_lines(farm.folder / "out/manifest.jsonl")]
        assert set(seeds[::2]) == {0} and len(set(seeds)) == rows // 2 + 1
    title = f"Redoing half of {rows:,} images"
    return [
        rig.row(f"{title}: {what}", f"{ours:.0f} {unit}", f"{peer:.0f} {unit} to make", f"{ours / peer:.2f}", "", None)
        for what, unit, ours, peer in zip(
            ("CPU time per row", "the command's peak memory", "the coordinator's peak memory"),
            ("µs", "MB", "MB"),
            redone,
            made,
            strict=True,
        )
    ]


if __name__ == "__main__":
    rig.show(measure(*map(int, sys.argv[1:])))
