"""What runs only on a worker host. Internal: start it with `flowq worker`.

There are three levels of process. The `supervisor` starts the slots that `layout` plans, and restarts any that dies. A
slot's main process (`slot`) is a Celery worker whose `watchdog` sends heartbeats and enforces timeouts and
cancellation. Only its one child (`runner`) imports node code, so a node that crashes or hangs cannot stop the
heartbeats. The two share their state through `shared`.

The child is a pipeline, so that the card waits for nothing else. Ahead of the call, `arrivals` claims the next task and
`inputs` fetches its images. The call itself is in `execution`, with the loaded `models`. Behind it, `uploads` encodes
and stores the images, `answers` makes the signals, and `reporter` sends them.
"""

from flowq_worker.torchvision_import import tolerate_other_build

tolerate_other_build()
