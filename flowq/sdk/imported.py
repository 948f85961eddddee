"""Recognises the classes of optional libraries without paying for their import."""

import sys
from typing import Any


def imported_classes(module: str, *names: str) -> tuple[type[Any], ...]:
    """Those that exist so far: another thread may be half way through importing the module."""
    defined = getattr(sys.modules.get(module), "__dict__", {})
    return tuple(defined[name] for name in names if name in defined)
