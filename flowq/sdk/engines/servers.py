"""What an engine that sends its work to a server tells flowq: what an item needs of it, and how it is doing."""

from typing import NamedTuple, Protocol

from flowq.protocol.servers import Inventory, Need


class ServerNeeds(NamedTuple):
    """What decides which servers can draw an item, and which would be quickest."""

    things: frozenset[Need] = frozenset()
    model: str = ""
    """The weights that the server will load, if the item varies them. Otherwise the model's name stands for them."""
    loras: tuple[str, ...] = ()


class Server(Protocol):
    """A slot calls these on one background thread, in the process in which its engines run. Both need a timeout.

    It may also have `free()`, which `flowq unload` calls between two tasks to have the server let go of its models.
    """

    def check(self) -> None:
        """Raises ServerAway if it is down or hung. It is called every few seconds."""

    def inventory(self) -> Inventory:
        """What it has now. Raises ServerAway if it does not say."""
