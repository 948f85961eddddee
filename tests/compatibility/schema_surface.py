"""Describes JSON Schemas, which settings, routes and node handles all have."""

import json

from compatibility.facts import LOWER_BOUNDS, STEP, UPPER_BOUNDS, true_traits


class Schemas:
    """Turns JSON Schemas into facts. What a caller sends and what it receives break in opposite ways."""

    def __init__(self, document=None):
        self.facts, self._document, self._paths = {}, document, {}

    def _branches(self, schema):
        """The alternatives, with references resolved."""
        rest = {name: value for name, value in schema.items() if name not in ("$ref", "anyOf", "oneOf")}
        if "$ref" in schema:
            target = self._document
            for step in schema["$ref"].split("/")[1:]:
                target = target[step]
            return self._branches(target | rest)
        if options := schema.get("anyOf") or schema.get("oneOf"):
            return [branch for option in options for branch in self._branches(option | rest)]
        return [schema]

    def add(self, path, schema, sent, /, **traits):
        branches = self._branches(schema)
        values = [branch for branch in branches if branch.get("type") != "null"]
        if all("type" in branch for branch in branches):
            types = {branch["type"] + (f":{branch['format']}" if "format" in branch else "") for branch in branches}
            traits["takes" if sent else "gives"] = sorted(types)
        if values and all("enum" in branch or "const" in branch for branch in values):
            listed = [value for branch in values for value in branch.get("enum") or [branch["const"]]]
            traits["choices" if sent else "values"] = listed
        if sent:
            traits |= {n: b[n] for b in values for n in (*LOWER_BOUNDS, *UPPER_BOUNDS, "pattern") if n in b}
            traits |= true_traits(closed=any(branch.get("additionalProperties") is False for branch in values))
            if "default" in schema and not any("properties" in branch for branch in values):
                traits["default"] = schema["default"]
        self.facts[path] = traits
        if any("properties" in branch for branch in values):
            shape = [(branch.get("properties"), branch.get("required")) for branch in values]
            if (first := self._paths.setdefault(json.dumps([sent, shape]), path)) != path:
                traits["like"] = first
                return
        for branch in values:
            self._parts(path, branch, sent)

    def _parts(self, path, schema, sent):
        for name, field in schema.get("properties", {}).items():
            required = name in schema.get("required", ())
            if not sent:
                self.add(f"{path}{STEP}{name}", field, sent, **true_traits(always=required or "default" in field))
            elif not field.get("readOnly"):
                self.add(f"{path}{STEP}{name}", field, sent, **true_traits(required=required))
        if schema.get("type") == "array":
            self.add(f"{path}{STEP}[]", schema.get("items", {}), sent)
        if isinstance(schema.get("additionalProperties"), dict):
            self.add(f"{path}{STEP}{{}}", schema["additionalProperties"], sent)
