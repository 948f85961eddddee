"""Jinja2 templates that are safe to accept from whoever may submit a job.

A template reaches nothing but its variables, gives the same text every time, and stops when its budget is spent.
Importing this package imports Jinja2, so nodes import it when they first need it.
"""

import functools
from collections.abc import Mapping
from typing import Any

import jinja2

from flowq.nodes.text.templates import budget
from flowq.nodes.text.templates.sandbox import Sandbox
from flowq.protocol.errors import FlowqError, PermanentError, describe

__all__ = ["MAX_LENGTH", "compile_template", "render"]

MAX_LENGTH = 50_000

_SANDBOX = Sandbox()


@functools.lru_cache(maxsize=256)
def compile_template(source: str) -> tuple[jinja2.Template, frozenset[str]]:
    """The template and the names that it reads. Raises FlowqError for one that cannot work."""
    if len(source) > MAX_LENGTH:
        raise FlowqError(
            f"The template has {len(source):,} characters, and the limit is {MAX_LENGTH:,}. "
            "Pass long text in as a variable."
        )
    try:
        return _SANDBOX.metered(source)
    except jinja2.TemplateSyntaxError as error:
        raise FlowqError(
            f"The template, line {error.lineno}: {str(error.message).rstrip('.'):.300}. "
            "Correct it, or put literal braces between {% raw %} and {% endraw %}."
        ) from None
    except (RecursionError, SyntaxError, MemoryError, ValueError):  # Limits of Python's own compiler.
        raise FlowqError("The template nests too deeply or holds too long a number. Simplify it.") from None


def render(source: str, variables: Mapping[str, Any]) -> str:
    """Raises PermanentError when these variables do not suit the template."""
    template, names = compile_template(source)
    if missing := names - variables.keys():
        # NodeTool ignores the case of a variable's name.
        folded = {name.lower(): value for name, value in variables.items()}
        variables = {**variables, **{name: folded[name.lower()] for name in missing if name.lower() in folded}}
    try:
        with budget.allowance():
            return template.render(variables)
    except PermanentError:
        raise
    except jinja2.UndefinedError as error:
        raise PermanentError(
            f"The template cannot be filled: {error.message:.200} (its variables: {', '.join(variables) or 'none'}). "
            "Connect that input, or use the default filter."
        ) from None
    except Exception as error:
        raise PermanentError(f"The template cannot be filled: {describe(error):.300}") from None
