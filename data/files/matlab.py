"""MATLAB files: their vectors and matrices, in structures or not, as the columns of a table."""

import math
import struct
import warnings
import zlib
from collections import Counter
from collections.abc import Iterator
from functools import partial
from itertools import pairwise, product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...filters.gaussian import Array
from ...models.errors import InputError
from ..recordings.channels import parse_header
from ..recordings.timebase import JITTER
from . import limits
from .headers import IsHeading
from .tables import LEVEL, Table

_HEADER = 128  # bytes
_MATRIX, _COMPRESSED = 14, 15  # types of element
_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, _MATRIX, 16, 17, 18}
_SPARSE, _FUNCTION = 5, 16  # classes of array; from functions on, they are MATLAB's own objects


def read_matlab(path: Path, is_heading: IsHeading) -> Table:
    limits.BINARY_BYTES.check(path.stat().st_size, path)
    with path.open("rb") as file:
        is_hdf5 = b"MATLAB 7.3" in file.read(_HEADER)
    try:
        with warnings.catch_warnings(action="ignore"):
            variables = dict(_version_7_3(path) if is_hdf5 else _earlier_version(path))
    except InputError:
        raise
    except Exception:  # Both libraries raise every kind for a damaged file.
        raise InputError(f"{path} is not a whole MATLAB file; save it again") from None
    arrays = {n: a for n, a in variables.items() if a.dtype.kind in "biufc" and a.size > 1}
    if not arrays:
        raise InputError(
            f"{path} has no vector of numbers; only MATLAB can open a table or a timeseries,"
            " so save its columns as plain variables"
        )
    clocks = [a for n, a in arrays.items() if a.ndim == 1 and _is_time(n, is_heading)]
    lengths = Counter(max(array.shape) for array in clocks or arrays.values())
    rows = max(lengths, key=lambda length: length * lengths[length])
    texts = [a for a in variables.values() if a.dtype.kind == "U" and a.ndim == 1]
    _require_one_clock({n: a for n, a in arrays.items() if a.shape == (rows,)}, path)
    columns, givers, left_out = dict[str, Array](), dict[str, str](), []
    for name, array in arrays.items():
        if array.ndim > 2 or rows not in array.shape:
            left_out.append(name)
            continue
        limits.check_table(rows, len(columns) + array.size // rows, path)
        own = _columns(name, array if len(array) == rows else array.T, texts, is_heading)
        for heading, column in own.items():
            agree = _same_times if _names_time(heading) else partial(np.array_equal, equal_nan=True)
            if heading not in columns:
                columns[heading], givers[heading] = column, name
            elif not agree(columns[heading], column):
                raise InputError(
                    f"{path}: {givers[heading]} and {name} both give the column {heading}, and"
                    " differ; rename one, or save them in files of their own"
                )
    stamps = {n: a for n, a in variables.items() if a.dtype.kind == "U" and a.shape == (rows,)}
    notes = [f"{', '.join(left_out[:5])}: not {rows} long, and left out"] if left_out else []
    frame = pd.DataFrame(stamps | columns, pd.RangeIndex(1, rows + 1))
    return Table(frame, str(path), notes=tuple(notes))


def _require_one_clock(vectors: dict[str, Array], path: Path) -> None:
    """A table has one time for each row, so every structure with a clock must agree on it."""
    structures: dict[str, list[str]] = {}
    for name in vectors:
        structure, _, field = name.rpartition(".")
        if _names_time(field):
            structures.setdefault(structure, []).append(name)
    for ours, theirs in pairwise(structures.values()):
        if not any(_same_times(vectors[a], vectors[b]) for a, b in product(ours, theirs)):
            raise InputError(
                f"{path}: {ours[0]} and {theirs[0]} differ; save each structure in a file of its"
                " name, and give their folder as the recording, which joins them on time"
            )


def _names_time(heading: str) -> bool:
    return bool((header := parse_header(heading)) and header.name == "time")


def _same_times(first: Array, second: Array) -> bool:
    period = np.median(np.abs(np.diff(first)))
    return np.allclose(first, second, 0, JITTER * np.nan_to_num(period), equal_nan=True)


def _is_time(name: str, is_heading: IsHeading) -> bool:
    return is_heading(name.rpartition(".")[2]) and "." not in _spelt(name, is_heading)


def _columns(
    name: str, array: Array, texts: list[Array], is_heading: IsHeading
) -> dict[str, Array]:
    """A matrix's columns have the names of the one list of as many texts, or else numbers."""
    if array.ndim == 1:
        named = {_spelt(name, is_heading): array}
    else:
        fitting = [list(each) for each in texts if len(set(each)) == len(each) == array.shape[1]]
        labels = fitting[0] if len(fitting) == 1 else map(str, range(1, array.shape[1] + 1))
        named = {
            label if is_heading(label) and len(fitting) == 1 else f"{name}{LEVEL}{label}": column
            for label, column in zip(labels, array.T, strict=True)
        }
    if array.dtype.kind != "c":
        return {heading: column.astype(column.dtype.name) for heading, column in named.items()}
    return {
        f"{heading} {part}": values.astype(float)
        for heading, column in named.items()
        for part, values in (("re", column.real), ("im", column.imag))
    }


def _spelt(name: str, is_heading: IsHeading) -> str:
    """A variable cannot have a dot in its name, so `gen2_v_mag` is `gen2.v_mag`."""
    dotted = [f"{name[:k]}.{name[k + 1 :]}" for k, mark in enumerate(name) if mark == "_"]
    return next(filter(is_heading, [name, name.rpartition(".")[2], *dotted]), name)


def _earlier_version(path: Path) -> Iterator[tuple[str, Array]]:
    from scipy.io import loadmat

    content = memoryview(path.read_bytes())
    if 0 not in content[:4]:  # Version 4 has neither compression nor nesting.
        _check_sizes(content[_HEADER:], "<" if content[126:128] == b"IM" else ">", path)
    del content
    variables = {
        name: value
        for name, value in loadmat(path, simplify_cells=True).items()
        if not name.startswith("__")
    }
    while len(variables) == 1 and isinstance(only := next(iter(variables.values())), dict):
        variables = only  # A structure that holds everything adds nothing to the names.
    for name, value in variables.items():
        yield from _flattened(name, value)


def _flattened(name: str, value: Any) -> Iterator[tuple[str, Array]]:
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from _flattened(f"{name}.{key}", inner)
    elif isinstance(value, np.ndarray) and value.dtype.kind not in "OUV":
        yield name, value
    elif isinstance(value, list | np.ndarray) and np.ndim(value) == 1:
        if all(isinstance(item, str) for item in value):
            yield name, np.array([item.strip()[:200] for item in value], dtype=str)
        else:
            for k, item in enumerate(value, 1):
                yield from _flattened(f"{name}{k}", item)


def _check_sizes(content: memoryview, order: str, path: Path) -> None:
    """scipy believes the sizes that a file states, so see first that it holds what it says."""
    elements = list(_elements(content, order, padded=False))
    sizes = [
        struct.unpack(f"{order}II", zlib.decompressobj().decompress(data[:4096], 8))[1] + 8
        if kind == _COMPRESSED
        else len(data)
        for kind, data in elements
    ]
    limits.BINARY_BYTES.check(sum(sizes), path)
    for (kind, data), size in zip(elements, sizes, strict=True):
        if kind == _COMPRESSED:
            unpacked = memoryview(zlib.decompressobj().decompress(data, size))
            ((kind, data),) = _elements(unpacked, order)
        if kind != _MATRIX:
            raise ValueError("not an array")
        _check_array(data, order, 1, path)


def _check_array(content: memoryview, order: str, depth: int, path: Path) -> None:
    limits.NESTING.check(depth, path)
    if not (parts := list(_elements(content, order))):
        return
    (flags,) = struct.unpack_from(f"{order}I", parts[0][1])
    array_class, is_complex = flags & 0xFF, bool(flags & 0x800)
    if array_class < _FUNCTION:
        shape = np.frombuffer(parts[1][1], f"{order}u4").tolist()
        if array_class != _SPARSE and math.prod(shape) > len(content):
            raise ValueError("more values than bytes")
        if array_class >= _SPARSE - 1:  # characters or numbers
            needed = 4 + is_complex + 2 * (array_class == _SPARSE)
            if len(parts) < needed or any(kind == _MATRIX for kind, _ in parts):
                raise ValueError("no values")
    for kind, data in parts:
        if kind not in _TYPES:
            raise ValueError("an unknown type")
        if kind == _MATRIX:
            _check_array(data, order, depth + 1, path)


def _elements(
    content: memoryview, order: str, padded: bool = True
) -> Iterator[tuple[int, memoryview]]:
    position = 0
    while position + 8 <= len(content):
        kind, size = struct.unpack_from(f"{order}II", content, position)
        if small := kind >> 16:  # Up to four bytes share their tag's eight.
            kind, start, size = kind & 0xFFFF, position + 4, min(small, 4)
        else:
            start = position + 8
        if start + size > len(content):
            raise ValueError("cut short")
        yield kind, content[start : start + size]
        position = start + size + -(start + size) % 8 * padded


def _version_7_3(path: Path) -> Iterator[tuple[str, Array]]:
    import h5py

    with h5py.File(path, "r") as file:
        items: dict[str, Any] = {}
        file.visititems(items.__setitem__)  # which follows no link to another file
        arrays = {
            name: item
            for name, item in items.items()
            if isinstance(item, h5py.Dataset) and not (item.external or item.is_virtual)
            if not name.startswith("#") and item.attrs.get("MATLAB_class") != b"char"
            if item.dtype.kind in "biuf" or item.dtype.names == ("real", "imag")
            if "MATLAB_object_decode" not in item.attrs
        }
        limits.BINARY_BYTES.check(sum(item.nbytes for item in arrays.values()), path)
        tops = {name.partition("/")[0] for name in arrays}
        for name, item in arrays.items():
            values = np.squeeze(item[()].T)
            within = name.partition("/")[2] if len(tops) == 1 else ""
            values = values["real"] + 1j * values["imag"] if item.dtype.names else values
            yield (within or name).replace("/", "."), values
