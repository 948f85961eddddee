"""The image generators behind TextToImage."""

from flowq.protocol.errors import PermanentError
from flowq.sdk.ports import Engine


def load_engine(model: str, device: str) -> Engine:
    """The engine that runs a model on a device. A model that cannot be loaded is an error: none stands in for it."""
    if model == "procedural":
        from flowq_worker.engines.procedural import Procedural

        return Procedural()
    raise PermanentError(f'This worker has no engine for the model "{model}". Use the model "procedural".')
