"""Write the study file's JSON Schema and the page of study keys: `python docs/site/generate.py`.

Keys, types, defaults and bounds come from the classes in `study/`. The sentence about each key comes from `keys.yaml`.
"""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml
from pydantic.json_schema import GenerateJsonSchema

from svybayes.study import Study

Schema = dict[str, Any]
HERE = Path(__file__).parent
MEANINGS: dict[str, dict[str, str]] = yaml.safe_load((HERE / "keys.yaml").read_text(encoding="utf-8"))

TEXT, NUMBER, BOOLEAN = {"type": "string"}, {"type": "number"}, {"type": "boolean"}
TEXTS = {"type": "array", "items": TEXT}
PARAMETER = {"$ref": "#/definitions/parameter"}
EXCLUSION = {
    "type": "object",
    "properties": {"keep": TEXT, "label": TEXT},
    "required": ["keep"],
    "additionalProperties": False,
}
RANGE = [NUMBER, {"type": "array", "items": NUMBER, "minItems": 2, "maxItems": 2}]
# What validators accept in place of a key's own type, or of each of its items. pydantic cannot see into validators.
SHORT_FORMS: dict[str, list[Schema]] = {
    "parameters": [TEXTS, BOOLEAN],
    "labels": [TEXT],
    "schedule": [TEXT],
    "impute": [BOOLEAN, TEXT, TEXTS],
    "report.tables": [TEXT, TEXTS],
    "report.figures": [TEXT, TEXTS],
    "expect.rows": RANGE,
    "expect.weight_total": RANGE,
    "expect.variables": RANGE,
    "analyses.domain": [EXCLUSION, {"type": "array", "items": {"anyOf": [TEXT, EXCLUSION]}}],
    "analyses.compare": [BOOLEAN],
    "analyses.prior_sensitivity": [BOOLEAN],
    "analyses.effect.method": [{"enum": ["standardize", "standardisation", "standardization"]}],
    **{
        f"analyses.{key}": [TEXT]
        for key in ("attributable", "borrow", "change", "curves", "effect", "exposure", "margins", "slopes", "trend")
    },
}
LEVELS = ("at", "reference")  # keys that name a level of a column, which may be true or false
SYNONYMS = {"report.tables": {"analysis": "analyses"}}


class _Generator(GenerateJsonSchema):
    def function_before_schema(self, schema: Any) -> Schema:
        """A list with a validator before it also takes one item alone."""
        made = super().function_before_schema(schema)
        return made | {"single": True} if made.get("type") == "array" else made


class Keys:
    """The sections of a study, each under the first path that leads to it, such as `design.replicates`."""

    def __init__(self) -> None:
        whole = Study.model_json_schema(schema_generator=_Generator)
        self._classes = whole.pop("$defs") | {"Study": whole}
        self._paths: dict[str, str] = {}
        self.sections: dict[str, Schema] = {}
        self._add("Study", "study")

    def _add(self, name: str, path: str) -> None:
        self._paths[name] = path
        section = self.sections[path] = self._classes[name]
        if set(section["properties"]) != set(MEANINGS.get(path, ())):
            differing = sorted(set(section["properties"]) ^ set(MEANINGS.get(path, ())))
            raise ValueError(f"keys.yaml and the source disagree about these keys of `{path}`: {differing}")
        for key in MEANINGS[path]:
            for inner in re.findall(r"#/\$defs/(\w+)", json.dumps(section["properties"][key])):
                if inner not in self._paths:
                    self._add(inner, _joined(path, key))

    def _path_of(self, node: Schema) -> str:
        return self._paths[node["$ref"].rpartition("/")[2]]

    def _forms(self, node: Schema, extra: list[Schema]) -> Iterator[Schema]:
        """Every way to write a value. `extra` belongs to the items of a list or mapping, or else to the value."""
        node = {word: value for word, value in node.items() if word not in ("title", "description", "default")}
        if branches := node.get("anyOf") or node.get("oneOf"):
            for branch in branches:
                yield from self._forms(branch, extra)
        elif "prefixItems" in node:
            yield {"type": "array", "items": node["prefixItems"][0], "minItems": 2, "maxItems": 2}
        elif node.get("type") == "array":
            items = list(self._forms(node["items"], extra))
            if node.pop("single", False):
                yield from items
            yield node | {"items": _any_of(items)}
        elif "properties" in node:
            yield node | {"properties": {key: self._written(own) for key, own in node["properties"].items()}}
        elif isinstance(values := node.get("additionalProperties"), dict):
            yield node | {"additionalProperties": self._written(values, extra)}
        elif node.get("type") == "null":
            yield node
        else:
            if "$ref" in node:
                yield {"$ref": f"#/definitions/{self._path_of(node)}"}
            elif node.get("type") == "string" and not {"enum", "const"} & set(node):
                yield node | {"type": ["string", "number"]}
            else:
                yield node
            if node != TEXT:
                yield PARAMETER
            for short in extra:
                yield from self._forms(short, [])

    def _written(self, node: Schema, extra: list[Schema] | None = None) -> Schema:
        return _any_of(list(self._forms(node, extra or [])))

    def _section_schema(self, path: str) -> Schema:
        section, properties = self.sections[path], {}
        required = section.get("required", [])
        for key, meaning in MEANINGS[path].items():
            node = section["properties"][key]
            extra = SHORT_FORMS.get(_joined(path, key), [BOOLEAN] if key in LEVELS else [])
            forms = [*self._forms(node, extra), *([] if key in required else [{"type": "null"}])]
            default = {"default": node["default"]} if _has_plain_default(node) else {}
            properties[key] = {"description": re.sub(r"\[([^]]+)\]\([^)]+\)", r"\1", meaning), **default}
            properties[key]["anyOf"] = _distinct(forms)
        synonyms = SYNONYMS.get(path, {})
        return {
            "type": "object",
            "properties": properties | {synonym: properties[key] for synonym, key in synonyms.items()},
            "required": [key for key in required if key not in synonyms.values()],
            "additionalProperties": False,
        }

    def schema(self) -> Schema:
        """In draft 7, which editors know best."""
        sections = {path: self._section_schema(path) for path in self.sections}
        return {
            "$schema": "http://json-schema.org/draft-07/schema#",
            "title": "A svybayes study",
            **sections.pop("study"),
            "definitions": {"parameter": {"type": "string", "pattern": r"\$\{\w+\}"}, **sections},
        }

    def _in_words(self, node: Schema) -> str:
        if branches := node.get("anyOf") or node.get("oneOf"):
            return " or ".join(dict.fromkeys(self._in_words(own) for own in branches if own.get("type") != "null"))
        if "$ref" in node:
            return f"[section](#{self._path_of(node).replace('.', '')})"
        if "enum" in node or "const" in node:
            return ", ".join(f"`{choice}`" for choice in node.get("enum") or [node["const"]])
        if "prefixItems" in node:
            return "pair of whole numbers"
        if node.get("type") == "array":
            return f"list of ({self._in_words(node['items'])})"
        if node.get("type") == "object":
            return f"mapping to ({self._in_words(node['additionalProperties'])})"
        kinds = {"integer": "whole number", "number": "number", "boolean": "true or false"}
        signs = {"minimum": "≥", "exclusiveMinimum": ">", "maximum": "≤", "exclusiveMaximum": "<"}
        bounds = " and ".join(f"{sign} {node[word]:,}" for word, sign in signs.items() if word in node)
        return f"{kinds.get(node.get('type', ''), 'text')} {bounds}".strip()

    def page(self) -> str:
        lines = [(HERE / "keys-introduction.txt").read_text(encoding="utf-8")]
        for path, section in self.sections.items():
            lines += [f"## {path}\n", "| Key | Takes | Default | Meaning |", "|---|---|---|---|"]
            for key, meaning in MEANINGS[path].items():
                node = section["properties"][key]
                default = f"`{json.dumps(node['default'])}`".replace('"', "") if _has_plain_default(node) else ""
                default = "Required" if key in section.get("required", ()) else default
                takes = re.sub(r" \((\w+|\[section\]\(#\w+\))\)", r" \1", self._in_words(node))
                lines.append(f"| `{key}` | {takes} | {default} | {meaning} |")
            lines.append("")
        return "\n".join(lines)


def _joined(path: str, key: str) -> str:
    return key if path == "study" else f"{path}.{key}"


def _has_plain_default(node: Schema) -> bool:
    return isinstance(node.get("default"), str | int | float) and node["default"] != ""


def _distinct(forms: list[Schema]) -> list[Schema]:
    return [form for place, form in enumerate(forms) if form not in forms[:place]]


def _any_of(forms: list[Schema]) -> Schema:
    forms = _distinct(forms)
    return forms[0] if len(forms) == 1 else {"anyOf": forms}


def generated() -> dict[str, str]:
    """The text of each generated file, by its name in docs/."""
    keys = Keys()
    return {"study.schema.json": json.dumps(keys.schema(), indent=1) + "\n", "study-keys.md": keys.page()}


if __name__ == "__main__":
    for file, text in generated().items():
        (HERE.parent / file).write_text(text, encoding="utf-8")
