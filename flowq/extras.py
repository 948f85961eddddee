"""Optional dependencies, and what a user is told who lacks one."""

import importlib.util
from types import ModuleType

from flowq.protocol.errors import FlowqError


class MissingExtra(FlowqError):
    """A package of one of flowq's extras is not installed on this machine."""


def missing_extra(extra: str, purpose: str) -> str:
    """`purpose` begins the sentence, as in "Reading a Parquet file"."""
    # Not `pip install flowq[...]`: on the package index, that name belongs to another project.
    return f"{purpose} needs flowq's {extra} extra. In flowq's folder, run: pip install '.[{extra}]'"


def installed_heic_reader() -> str | None:
    """The extra's module, or pillow-heif's, which is the same with an encoder and which many environments have."""
    return next((name for name in ("pi_heif", "pillow_heif") if importlib.util.find_spec(name)), None)


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import a module that an extra brings, or raise `MissingExtra` with the command that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        is_absent = isinstance(error, ModuleNotFoundError) and f"{module}.".startswith(f"{error.name}.")
        broken = "" if is_absent else f"{module} is installed, but cannot be imported ({error}). "
        raise MissingExtra(broken + missing_extra(extra, purpose)) from None
