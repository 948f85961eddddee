"""The process behind `flowq worker`, of which a host runs one.

Start at `supervisor`, which starts the slots that `layout` plans and restarts any that dies. `idle_exit` decides when a
worker with --exit-when-idle stops. Every slot waits for this process to start, so it imports neither Celery nor
pydantic.
"""
