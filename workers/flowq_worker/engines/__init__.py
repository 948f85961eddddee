"""The image generators behind TextToImage and ImageToImage."""

from typing import Any

from flowq.protocol.errors import PermanentError
from flowq.protocol.models import PROCEDURAL, model_name
from flowq.sdk.ports import Engine


def load_engine(model: Any, device: str) -> Engine:
    """The engine that runs a model on a device. A model that cannot be loaded is an error: none stands in for it."""
    if model_name(model) == PROCEDURAL:
        from flowq_worker.engines.procedural import Procedural

        return Procedural()
    raise PermanentError(f'This worker has no engine for the model "{model_name(model)}". Use the model "procedural".')
