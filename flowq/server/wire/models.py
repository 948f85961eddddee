"""Base classes for the API's own models. The docstring under a field becomes its description in OpenAPI."""

from pydantic import BaseModel, ConfigDict


class Body(BaseModel):
    """A request's body. An unknown field is refused, and no value is converted to another type."""

    model_config = ConfigDict(extra="forbid", strict=True, use_attribute_docstrings=True)


class Answer(BaseModel):
    """An answer's body."""

    model_config = ConfigDict(use_attribute_docstrings=True)
