"""What runs only on a worker host. Internal: start it with `flowq worker`.

There are three levels of process. The `supervisor` starts the slots that `layout` plans, and restarts any that dies. A
slot's main process (`slot`) is a Celery worker whose `watchdog` sends heartbeats and enforces timeouts and
cancellation. Its one child (`runner`) claims each task, calls the node (`execution`), keeps the loaded models
(`models`) and sends the results (`reporter`). Only the child imports node code, so a node that crashes or hangs cannot
stop the heartbeats. The two share their state through `shared`.
"""
