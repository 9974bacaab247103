"""Strict, typed reading of what users write in YAML, with errors of one line."""

import difflib
import re
from pathlib import Path
from typing import Any, TypeVar

import yaml
from pydantic import BaseModel, ConfigDict, ValidationError

from ...models.errors import InputError
from . import limits
from .text import read_text


class Schema(BaseModel):
    """Frozen data that refuses unknown keys and numbers that are not finite."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True
    )


_UNION_MEMBER = re.compile(
    r"constrained-\w+|str|(literal|list|tuple)\[.*\]"
)  # pydantic's names, not the user's

S = TypeVar("S", bound=Schema)


def validate(schema: type[S], content: object, source: str) -> S:
    """`content` as a `schema`, or an error that names `source` and the key at fault."""
    try:
        return schema.model_validate(content)
    except ValidationError as error:
        # A misspelt key also shows as a missing one; the misspelling is the better clue.
        first = min(error.errors(), key=lambda found: found["type"] != "extra_forbidden")
        keys = [str(key) for key in first["loc"] if not _UNION_MEMBER.fullmatch(str(key))]
        place = ".".join(keys) or "the top level"
        if first["type"] == "extra_forbidden":
            hint = suggestion(str(first["loc"][-1]), known_keys(schema))
            problem = f"is not a known key; {hint or 'remove it'}"
        elif first["type"] == "missing":
            problem = "is missing; add it"
        elif first["input"] is None and first["type"] != "value_error":
            problem = "is blank; fill it in"
        elif first["type"] == "value_error":
            problem = f"is not valid: {first['ctx']['error']}"
        else:
            advice = first["msg"][0].lower() + first["msg"][1:]
            problem = f"is {repr(first['input'])[:40]}; {advice}"
        raise InputError(f"{source}: {place} {problem}") from None


def suggestion(word: str, known: list[str]) -> str:
    """A question that offers the nearest of `known`, or nothing if none is near."""
    near = difflib.get_close_matches(word, known, n=1)
    return f"did you mean {near[0]}?" if near else ""


def read_yaml(path: Path) -> Any:
    text = read_text(path, limits.YAML_BYTES).replace("\xa0", " ")
    try:
        _require_bounded(text, path)
        return yaml.load(text, _Loader) or {}
    except InputError:
        raise
    except (yaml.YAMLError, ValueError, LookupError, TypeError) as error:  # as for `!!int x`
        mark = getattr(error, "problem_mark", None)
        place = f", line {mark.line + 1}" if mark else ""
        problem = getattr(error, "problem", "a value cannot be read")
        raise InputError(f"{path}{place}: {problem}; correct the YAML there") from None


def _require_bounded(text: str, path: Path) -> None:
    """Count the values and the levels, as they would be with every alias written out."""
    count, deepest = 0, 0
    anchors: dict[str | None, tuple[int, int]] = {}  # the values and the levels within each
    opened: list[tuple[str | None, int, int]] = []  # anchor, and the two figures before it
    for event in yaml.parse(text, _Loader):
        if isinstance(event, yaml.ScalarEvent):
            count, anchors[event.anchor] = count + 1, (1, 0)
        elif isinstance(event, yaml.AliasEvent):
            if any(event.anchor == anchor for anchor, *_ in opened):
                raise InputError(f"{path}: the alias {event.anchor} holds itself; write it out")
            values, levels = anchors.get(event.anchor, (1, 0))
            count, deepest = count + values, max(deepest, len(opened) + levels)
        elif isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, count, deepest))
            count, deepest = count + 1, len(opened)
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before, elsewhere = opened.pop()
            anchors[anchor] = count - before, deepest - len(opened)
            deepest = max(deepest, elsewhere)
        limits.YAML_VALUES.check(count, path)
        limits.NESTING.check(deepest, path)


class _Loader(getattr(yaml, "CSafeLoader", yaml.SafeLoader)):  # type: ignore[misc]
    """Refuses a repeated key, of which PyYAML would silently keep the last. A date is text."""

    yaml_constructors = yaml.SafeLoader.yaml_constructors | {
        "tag:yaml.org,2002:timestamp": yaml.SafeLoader.construct_yaml_str
    }

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value if isinstance(node, yaml.MappingNode) else ():
            if str(key.value) in seen:
                raise yaml.MarkedYAMLError(None, None, f"{key.value} is repeated", key.start_mark)
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)


def known_keys(schema: type[Schema]) -> list[str]:
    described = schema.model_json_schema()
    parts = [described, *described.get("$defs", {}).values()]
    return [key for part in parts for key in part.get("properties", {})]
