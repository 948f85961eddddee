"""Runs seeds until so many faults have struck. A seed that fails prints its story, and fails alike when run again."""

import argparse
import sys
import time
import traceback
from collections import Counter
from itertools import count

from simulation.redos import RedoScenario
from simulation.scenario import Scenario
from simulation.updates import UpdateScenario
from simulation.workloads import any_workload, looping


def main():
    parser = argparse.ArgumentParser(prog="python -m simulation", description=__doc__)
    parser.add_argument("--seed", type=int, default=0, help="The first seed.")
    parser.add_argument("--faults", type=int, default=10_000, help="Stop after this many. 0 runs one seed.")
    parser.add_argument("--lines", type=int, default=200, help="How much of a story to print, from its end.")
    parser.add_argument("--keep-going", action="store_true", help="List the seeds that fail, without their stories.")
    parser.add_argument("--servers", action="store_true", help="Concentrate on the servers that slots front.")
    parser.add_argument("--updates", action="store_true", help="Jobs whose tables are edited as they run.")
    parser.add_argument("--loops", action="store_true", help="Jobs that have Loops.")
    parser.add_argument("--redos", action="store_true", help="Jobs whose images are rejected and redone.")
    options = parser.parse_args()
    kind = " --servers" * options.servers + " --updates" * options.updates + " --loops" * options.loops
    kind += " --redos" * options.redos
    special = UpdateScenario if options.updates else RedoScenario if options.redos else None
    workload = looping if options.loops else any_workload
    faults, failed, simulated, began = Counter(), 0, 0.0, time.monotonic()
    for seed in count(options.seed):
        scenario = special(seed) if special else Scenario(seed, options.servers, workload)
        try:
            scenario.run()
        except Exception as error:
            failed += 1
            if not options.keep_going:
                print(*scenario.world.story()[-options.lines :], sep="\n")
                traceback.print_exc()
                sys.exit(f"Seed {seed} fails. Replay it with --seed {seed} --faults 0{kind}.")
            print(f"Seed {seed} fails: {error!r:.300}", flush=True)
        faults += scenario.world.faults
        simulated += scenario.world.now
        if faults.total() >= options.faults:
            break
    print(*(f"{times:10,} {kind}" for kind, times in faults.most_common()), sep="\n")
    print(
        f"{faults.total():,} faults in seeds {options.seed} to {seed}, of which {failed} failed. "
        f"{simulated / 3600:.1f} simulated hours took {time.monotonic() - began:.0f} s."
    )
    sys.exit(bool(failed))


if __name__ == "__main__":
    main()
