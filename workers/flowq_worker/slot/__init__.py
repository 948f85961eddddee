"""A slot's main process: a Celery worker with one queue and one child process, which runs the nodes.

Start at `celery_worker`. Its `watchdog` sends `heartbeats` and enforces timeouts and cancellation, and sees what the
child does through `shared_state`. `celery_tasks` is where Celery hands a task to the child, and `recycling` replaces a
child that has done enough. `celery_events` and `remote_control` serve Flower. Nothing here imports a node's code.
"""
