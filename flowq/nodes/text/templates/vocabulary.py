"""All the filters, tests, methods and functions that a template can call, each paid for before it runs.

Most do work in proportion to their arguments. Those that can do more have a price here.
"""

import functools
import re
from collections.abc import Callable, ItemsView, Iterator, KeysView, Mapping, Sequence, ValuesView
from typing import Any

from jinja2 import Undefined
from jinja2.filters import FILTERS as DEFAULT_FILTERS
from jinja2.runtime import LoopContext
from jinja2.tests import TESTS as DEFAULT_TESTS
from jinja2.utils import Namespace

from flowq.nodes.text.templates.budget import STEP, require_bits, spend, weighed
from flowq.protocol.errors import PermanentError
from flowq.protocol.values import TracedReference

Price = Callable[..., float]

COUNTING = ("length", "count")
"""The filters that cost the same for any value."""

_LAZY = (Iterator, ItemsView, KeysView, ValuesView)


def _free(*_: Any, **__: Any) -> float:
    return 0


def _length(value: object) -> int:
    return len(str(value))


def _width(value: object) -> int:
    return abs(value) if isinstance(value, int) else _length(value)


def numbers_in(format: str) -> int:
    """No less than the widths and precisions that a format asks for."""
    return sum(int(digits[:20]) for digits in re.findall(r"[^\D0]\d*", format))


def _printf(format: object, /, *values: object, **named: object) -> float:
    text = str(format)
    widths = sum(numbers_in(field) for field in re.findall(r"[%)][-+ #\d.*]*", text))
    starred = sum(abs(value) for value in values if isinstance(value, int)) if "*" in text else 0
    return widths + starred + text.count("%") * STEP + text.count("%(") * _length((values, named))


def _replacing(s: object, old: object = "", new: object = "", count: object = None) -> float:
    return str(s).count(str(old)) * _length(new)


def _joining(value: Sequence[object], d: object = "", attribute: object = None) -> float:
    return len(value) * _length(d)


def _stripping(value: object, chars: object = None) -> float:
    return _length(value) * _length(chars or "") / STEP


def _padding(value: object, width: object = 80, *_: object) -> float:
    return _width(width)


def _summing(iterable: Sequence[object], attribute: object = None, start: object = 0) -> float:
    return 0 if isinstance(start, int | float) else len(iterable) * _length(iterable)


def _wrapping(s: object, width: object = 79, long: object = True, wrapstring: object = "", **_: object) -> float:
    return _length(s) * (STEP + _length(wrapstring) + _length(s) / 1000)


def _by_element(value: Sequence[object], *_: object, **__: object) -> float:
    return len(value) * STEP


_FILTER_PRICES: dict[str, Price] = {
    **dict.fromkeys(["abs", "capitalize", "d", "default", "dictsort", "e", "escape", "first", "float"], _free),
    **dict.fromkeys(["filesizeformat", "int", "items", "last", "lower", "safe", "string", "upper"], _free),
    **dict.fromkeys(["truncate", "urlencode", "wordcount"], _free),
    **dict.fromkeys(["list", "map", "max", "min", "reverse", "sort"], _by_element),
    **dict.fromkeys(["reject", "rejectattr", "select", "selectattr"], _by_element),
    "batch": lambda value, linecount, fill_with=None: (len(value) + _width(linecount)) * STEP,
    "center": _padding,
    "format": _printf,
    "groupby": lambda value, attribute, default="", case_sensitive=False: len(value) * (STEP + _length(default)),
    "indent": lambda s, width=4, first=False, blank=False: (len(str(s).splitlines()) + 1) * _width(width),
    "join": _joining,
    "replace": _replacing,
    "round": lambda value, precision=0, method="": _width(precision) ** 2,
    "slice": lambda value, slices, fill_with=None: (len(value) + _width(slices)) * STEP,
    "sum": _summing,
    "title": lambda s: _length(s) * 4,
    "tojson": lambda value, indent=0: _length(value) * (1 + _width(indent or 0)) * 4,
    "trim": _stripping,
    "unique": lambda value, *_, **__: len(value) ** 2 / STEP,
    "wordwrap": _wrapping,
}

_TEXT_METHODS: dict[str, Price] = {
    **dict.fromkeys(["capitalize", "casefold", "lower", "swapcase", "title", "upper", "count", "find"], _free),
    **dict.fromkeys(["isalnum", "isalpha", "isdigit", "islower", "isspace", "isupper", "partition"], _free),
    **dict.fromkeys(["startswith", "endswith", "removeprefix", "removesuffix", "split", "splitlines"], _free),
    **dict.fromkeys(["strip", "lstrip", "rstrip"], _stripping),
    **dict.fromkeys(["center", "ljust", "rjust", "zfill"], _padding),
    **dict.fromkeys(["rsplit", "rpartition"], lambda text, sep=None, maxsplit=-1: _stripping(text, sep)),
    "join": lambda separator, parts: _joining(parts, separator),
    "replace": _replacing,
}
_METHODS: dict[type, Mapping[str, Price]] = {
    str: _TEXT_METHODS,
    dict: dict.fromkeys(["get", "items", "keys", "values"], _free),
    list: dict.fromkeys(["count", "index"], _free),
    LoopContext: dict.fromkeys(["changed", "cycle"], _free),
}


def _paid(function: Any, price: Price) -> Callable[..., Any]:
    # Jinja2 hands some filters its environment or context first.
    skipped = int(hasattr(function, "jinja_pass_arg"))

    @functools.wraps(function)
    def call(*arguments: Any, **named: Any) -> Any:
        weighed((arguments[skipped:], named))
        spend(price(*arguments[skipped:], **named))
        result = function(*arguments, **named)
        if isinstance(result, _LAZY) and not isinstance(result, LoopContext):
            return [weighed(element) for element in result]
        # The methods of escaped text escape their arguments, which the prices leave out.
        return "".join(result) if isinstance(result, str) and type(result) is not str else result

    return call


FILTERS = {name: _paid(DEFAULT_FILTERS[name], price) for name, price in _FILTER_PRICES.items()}
FILTERS |= dict.fromkeys(COUNTING, len)
TESTS = {name: _paid(test, _free) for name, test in DEFAULT_TESTS.items() if name != "sameas"}
TESTS["sameas"] = lambda value, other: value is other and (other is None or isinstance(other, bool))
for _name in ("odd", "even", "divisibleby"):  # They use %, which formats when it is given text.
    TESTS[_name] = _paid(DEFAULT_TESTS[_name], lambda value, num=2: _printf(value, num))


def call_method(value: Any, name: str, /, *arguments: Any, **named: Any) -> Any:
    if isinstance(value, Undefined):
        value._fail_with_undefined_error()
    value = dict(value) if type(value) is TracedReference else value
    methods = _METHODS.get(type(value), {})
    if name not in methods:
        raise PermanentError(
            f"The template calls {name:.40}() on a {type(value).__name__}, which is not allowed. "
            f"Use a filter{', or one of: ' if methods else ''}{', '.join(sorted(methods))}."
        )
    return _paid(getattr(type(value), name), methods[name])(value, *arguments, **named)


def pay_for_operator(symbol: str, left: Any, right: Any) -> None:
    if symbol == "%" and isinstance(left, str | bytes):
        spend(_printf(left, *(right if isinstance(right, tuple) else [right])))
    elif symbol == "**" and isinstance(left, int) and isinstance(right, int):
        require_bits((abs(left).bit_length() - 1) * right if right > 0 else 0)
    elif symbol == "*":
        for repeated, times in ((left, right), (right, left)):
            if isinstance(repeated, str | bytes | list | tuple) and isinstance(times, int):
                spend(len(repeated) * max(times, 0))


def _range(*bounds: int) -> list[int]:
    numbers = range(*bounds)
    spend(max((numbers.stop - numbers.start) // numbers.step, 0) * STEP)
    return list(numbers)


class _Namespace(Namespace):
    def __repr__(self) -> str:
        """What it holds was paid for once, and may not be printed for free."""
        return "<namespace>"


FUNCTIONS: dict[str, Callable[..., Any]] = {"range": _range, "dict": dict, "namespace": _Namespace}
