"""The process behind `flowq worker`, which passes its setup in the environment."""

import sys

from flowq.protocol.workers import WorkerSetup
from flowq_worker.host.supervisor import main

sys.exit(main(WorkerSetup.inherited()))
