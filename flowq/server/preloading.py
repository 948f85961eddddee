"""Loads, before the first request, what the rest of flowq loads on first use.

That keeps commands quick to start, but requests run on many threads, and one of them can see a module that another has
only half imported.
"""

import pkgutil
from importlib import import_module

from flowq.sdk.registry import definitions

_PACKAGES = ("flowq.farm.review", "flowq.nodes", "flowq.tables")
_LIBRARIES = ("PIL.ImageColor", "PIL.ImageOps", "charset_normalizer", "python_calamine")


def preload() -> None:
    """Raises FlowqError for a faulty node type."""
    for package in _PACKAGES:
        for module in pkgutil.walk_packages(import_module(package).__path__, f"{package}."):
            import_module(module.name)
    for library in _LIBRARIES:
        import_module(library)
    import_module("PIL.Image").init()
    for definition in definitions.values():
        _ = definition.descriptor
