"""A farm reached through its HTTP API. Start with `farm.RemoteFarm`. Every request goes through `session`."""

from flowq.farm.remote.farm import RemoteFarm

__all__ = ["RemoteFarm"]
