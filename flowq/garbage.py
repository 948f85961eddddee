"""Keeps Python from looking for cycles of garbage while a process starts.

At its own pace the collector takes a seventh of the time of flowq's imports, and finds next to nothing.
"""

import gc

_USUAL = gc.get_threshold()
_OBJECTS = 400_000
"""About twice what a process has made by the time that it works."""


def defer_collection() -> None:
    """Until `resume_collection`, or until so many objects are new that the start must be over."""
    gc.set_threshold(_OBJECTS)
    gc.callbacks.append(resume_collection)


def resume_collection(*_: object) -> None:
    while resume_collection in gc.callbacks:
        gc.callbacks.remove(resume_collection)
        gc.set_threshold(*_USUAL)
