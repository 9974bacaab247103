"""A request's body as a table, in each form of MLflow's scoring protocol."""

import json
from typing import Any

import pandas as pd

from ...data.files import limits
from ...data.files.delimited import parse_delimited
from ...data.recordings.shapes import is_heading
from ...models.errors import InputError

_FORMS = ("dataframe_split", "dataframe_records", "instances", "inputs")
_SOURCE = "the request"


def parse_body(kind: str, body: bytes) -> tuple[pd.DataFrame, Any]:
    """The frames, and the `params`."""
    limits.REQUEST_VALUES.check(max(map(body.count, (b",", b";", b"\t", b"|"))), _SOURCE)
    try:
        return (_from_csv(body), None) if kind == "text/csv" else _from_json(body)
    except InputError:
        raise
    except (
        ValueError,
        TypeError,
        LookupError,
        AttributeError,
        OverflowError,
        RecursionError,
    ) as error:
        raise InputError(
            f"the body is not a table of frames ({str(error)[:100]});"
            f" send params and one of {', '.join(_FORMS)}"
        ) from None


def _from_csv(body: bytes) -> pd.DataFrame:
    # Not every line need be a frame, and those are counted again.
    limits.REQUEST_FRAMES.check(max(map(body.count, (b"\n", b"\r"))) // 3, _SOURCE)
    lines = body.decode("utf-8-sig").splitlines()
    limits.REQUEST_COLUMNS.check(max(line.count(",") for line in lines), _SOURCE)
    return parse_delimited(iter(lines), len(lines), _SOURCE, is_heading).cells


def _from_json(body: bytes) -> tuple[pd.DataFrame, Any]:
    limits.REQUEST_COLUMNS.check(body.count(b"[") + body.count(b"{"), _SOURCE)
    content = json.loads(body)
    parameters = content.pop("params", None)
    if len(content) != 1 or next(iter(content)) not in _FORMS:
        raise ValueError(f"its keys are {list(content)[:5]}")
    ((form, data),) = content.items()
    if form == "dataframe_split":
        _check_size(len(data["data"]), max([len(data["columns"]), *map(len, data["data"])]))
        return pd.DataFrame(data["data"], columns=data["columns"]), parameters
    if isinstance(data, dict):
        lengths = [len(column) for column in data.values() if isinstance(column, list | dict)]
        rows = {row for column in data.values() if isinstance(column, dict) for row in column}
        _check_size(max([1, len(rows), *lengths]), len(data))
        return pd.DataFrame(data if lengths else [data]), parameters
    limits.REQUEST_FRAMES.check(len(data), _SOURCE)
    _check_size(len(data), len(set().union(*map(dict.keys, data))))
    return pd.DataFrame(data), parameters


def _check_size(frames: int, columns: int) -> None:
    limits.REQUEST_FRAMES.check(frames, _SOURCE)
    limits.REQUEST_COLUMNS.check(columns, _SOURCE)
    limits.REQUEST_VALUES.check(frames * columns, _SOURCE)
