"""Finds what a later surface breaks of an earlier one. Both are descriptions from `surface.py`."""

import json
from collections import defaultdict

from compatibility.facts import LOWER_BOUNDS, STEP, UPPER_BOUNDS

_ABSENT = object()


def _shown(value):
    """Also what is compared, since to Python 1 equals both True and 1.0."""
    return "unset" if value is _ABSENT else json.dumps(value, sort_keys=True)


def _within(types, others):
    """A type is JSON Schema's, with any format after a colon."""
    return all(
        name in others or name.partition(":")[0] in others or (name == "integer" and "number" in others)
        for name in types
    )


def _includes(old, new):
    return all(value in new for value in old)


def _limit(holds):
    """A demand on the caller: it may go or loosen, and may not appear."""
    return lambda old, new: new is _ABSENT or (old is not _ABSENT and holds(old, new))


def _promise(holds):
    """Something that the caller relies on: it may appear, and may not go."""
    return lambda old, new: old is _ABSENT or (new is not _ABSENT and holds(old, new))


def _never(old, new):
    return False


# Which changes of a trait are harmless. Any other trait must stay as it is.
_HARMLESS = {
    **dict.fromkeys(("required", "closed", "pattern"), _limit(_never)),
    **dict.fromkeys(LOWER_BOUNDS, _limit(lambda old, new: new <= old)),
    **dict.fromkeys(UPPER_BOUNDS, _limit(lambda old, new: new >= old)),
    "takes": _limit(_within),
    "choices": _limit(_includes),
    **dict.fromkeys(("default", "position", "variable"), _promise(_never)),
    **dict.fromkeys(("always", "any_inputs", "on_class", "repeats", "writable"), _promise(_never)),
    **dict.fromkeys(("bases", "errors", "values"), _promise(_includes)),
    "gives": _promise(lambda old, new: _within(new, old)),
    "kind": lambda old, new: (old, new) == ("keyword", "either"),
    "like": lambda old, new: True,
}


def _children(facts):
    found = defaultdict(dict)
    for path in facts:
        parent, _, name = path.rpartition(STEP)
        found[parent][name] = path
    return found


def _traits(facts, path):
    """A class that is reached again has only its `like`."""
    traits = facts[path]
    return facts[traits["like"]] if traits.keys() == {"like"} and traits["like"].startswith("python") else traits


def breaks(released, current):
    """One sentence for each break. The two are walked side by side, so where each spells a class out is no matter."""
    old_children, new_children = _children(released), _children(current)
    found, seen = [], set()

    def compare(path, old_path, new_path):
        old, new = _traits(released, old_path), _traits(current, new_path)
        pair = released[old_path].get("like", old_path), current[new_path].get("like", new_path)
        for name in sorted(old.keys() | new.keys()):
            was, now = old.get(name, _ABSENT), new.get(name, _ABSENT)
            if _shown(was) != _shown(now) and not _HARMLESS.get(name, _never)(was, now):
                found.append(f'{path}: "{name}" was {_shown(was)} and is now {_shown(now)}')
        takes_anything = "takes" in old and "takes" not in new
        if pair not in seen and not takes_anything:
            seen.add(pair)
            compare_children(path + STEP, *pair)

    def compare_children(prefix, old_path, new_path):
        old, new = old_children[old_path], new_children[new_path]
        for name in old:
            if name in new:
                compare(prefix + name, old[name], new[name])
            else:
                found.append(f"{prefix}{name}: is gone")
        for name in new:
            if name not in old and current[new[name]].get("required"):
                found.append(f"{prefix}{name}: is new and required")

    compare_children("", "", "")
    return found
