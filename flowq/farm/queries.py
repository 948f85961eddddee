"""The type of `DirectFarm.ask`, for the readers that are given only that."""

from collections.abc import Callable
from typing import Protocol, TypeVar, TypeVarTuple

from sqlalchemy import Connection

T = TypeVar("T")
Ts = TypeVarTuple("Ts")


class QueryRunner(Protocol):
    """Runs a query of `flowq.store` on a connection of its own."""

    def __call__(self, query: Callable[[Connection, *Ts], T], /, *arguments: *Ts) -> T: ...
