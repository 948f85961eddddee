"""A farm reached through its own database, Redis and blob store. Start with `farm.DirectFarm`."""

from flowq.farm.direct.farm import DirectFarm

__all__ = ["DirectFarm"]
