"""Everything that passes through Redis. Any of it may be wiped at any time.

Start at `connection`, whose `Bus` is a farm's Redis; `address`, `primary` and `requirements` find and check that
server. A task goes out through `sending`, under an entry in `claims`, and its results come back through `reports`.
Slots announce themselves in `heartbeats`, and watchers read `events` and `channels`. Only `celery_app`, `transport` and
`flower_site` import Celery, so that the coordinator need not.
"""
