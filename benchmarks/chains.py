"""The call graph's answers about a sweep with contact sheets: `python benchmarks/chains.py 100000`.

The images are really drawn. The peer is the same job without its record of pages, as flowq 0.1.0 left it.
"""

import sys
import time
from contextlib import closing

import rig

from flowq.provenance.ancestry import Ancestry
from flowq.provenance.call_log import CallLog
from flowq.provenance.chain import chain_of
from flowq.provenance.descendants import descendants_of

IMAGES = 20_000
SEEDS = 100


def measure(images=IMAGES):
    def timed(question, *arguments):
        began = time.perf_counter()
        with closing(Ancestry(CallLog(farm.api, "sweep"))) as ancestry:
            calls = [call.id for call in question(ancestry, *arguments, 1000).calls]
        return time.perf_counter() - began, calls

    with rig.farm_of(2) as farm:
        (farm.folder / "table.txt").write_text("".join(f"a harbour {number}\n" for number in range(images // SEEDS)))
        sweep = ("--model", "procedural", "--size", "16x16", "--seeds", SEEDS, "--sheet", "--job-id", "sweep")
        farm.flowq("generate", "table.txt", *sweep, "--out", "out")
        first, *_, last = [asset["number"] for asset in farm.api.manifest("sweep") if asset["node"] == "sheet"]
        timed(chain_of, first)
        (early, _), (late, calls) = timed(chain_of, first), timed(chain_of, last)
        forward, made = timed(descendants_of, f"image@{images - 1}")
        assert calls[0] in made
        with farm.api.database.write() as connection:
            connection.exec_driver_sql("DELETE FROM pairings WHERE node = 'pages'")
        replayed, same = timed(chain_of, last)
        assert same == calls
    title, ours = f"The chain of the last sheet of {images:,} images", f"{late * 1000:.0f} ms"
    return [
        rig.row(
            title, ours, f"the first, {early * 1000:.0f} ms", f"{late / early:.2f}", "at most 2", late <= 2 * early
        ),
        rig.row("The same", ours, f"evaluated again, {replayed:.1f} s", f"{late / replayed:.3f}", "", None),
        rig.row("The last image's descendants", f"{forward * 1000:.0f} ms", "", "", "", None),
    ]


if __name__ == "__main__":
    rig.show(measure(*map(int, sys.argv[1:])))
