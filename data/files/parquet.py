"""Parquet files. They can unpack to any size, so their metadata are read first."""

from pathlib import Path

from ...models.errors import InputError
from . import limits
from .tables import Table, as_table


def read_parquet(path: Path) -> Table:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        about, fields = pq.read_metadata(path), pq.read_schema(path)
        groups = [about.row_group(k) for k in range(about.num_row_groups)]
        rows = max(about.num_rows, sum(group.num_rows for group in groups))
        limits.check_table(rows, about.num_columns, path)
        limits.TABLE_BYTES.check(sum(group.total_byte_size for group in groups), path)
        # A list can be of any length, and a text is stored once however often it stands.
        flat = [
            field
            for field in fields
            if not (pa.types.is_nested(field.type) or pa.types.is_fixed_size_binary(field.type))
        ]
        texts = [f.name for f in flat if any(w in str(f.type) for w in ("string", "binary"))]
        with pq.ParquetFile(path, read_dictionary=texts) as file:
            names = list(dict.fromkeys(field.name for field in flat))
            frame = file.read(names if len(flat) < len(fields) else None).to_pandas()
    except InputError:
        raise
    except (OSError, ValueError, LookupError, TypeError, pa.ArrowException):
        raise InputError(f"{path} is not a whole Parquet file; write it again") from None
    for name in frame.select_dtypes("category"):
        frame[name] = frame[name].astype(object)
    return as_table(frame, str(path))
