"""What runs only on a worker's host. It is internal: start it with `flowq worker`.

There are three levels of process. The supervisor (`host`) keeps the host's slots running. Each slot's main process
(`slot`) is a Celery worker that sends heartbeats. Only its one child (`running`) imports node code, so a node that
crashes or hangs cannot stop the heartbeats.

The child is a pipeline, so that the card waits for nothing else. While one call runs, with the slot's `models` and
their `engines`, `storage` fetches the inputs of the next call and stores the images of earlier ones, and `reporting`
sends their results. The slots for a language-model server (`language`) are threads of one process instead.
"""

from flowq_worker.torchvision_import import tolerate_other_build

tolerate_other_build()
