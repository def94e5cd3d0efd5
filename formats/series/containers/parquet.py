"""A Parquet file as the text of a CSV file, so that the same rules read both."""

import io
from pathlib import Path

from aggbench.formats.errors import InputError

PARQUET = b"PAR1"
MAX_CELLS = 100_000_000


def parquet_text(path: Path, limit_mb: float) -> bytes:
    try:
        import pyarrow as pa
        from pyarrow import csv, parquet
    except ImportError:
        raise InputError(path, "is a Parquet file; install aggbench[parquet] to read it, or save it as CSV") from None

    text = io.BytesIO()
    try:
        with parquet.ParquetFile(path) as file:
            if file.metadata.num_rows * file.metadata.num_columns > MAX_CELLS:
                raise InputError(path, f"has over {MAX_CELLS:,} cells; split it")
            for batch in file.iter_batches(batch_size=8192):
                columns = {}
                for name, column in zip(batch.schema.names, batch.columns, strict=True):
                    if pa.types.is_duration(column.type):  # as text, it would be a bare count of its ticks
                        columns[f"{name} [s]"] = pa.array(column.to_pandas().dt.total_seconds())
                    elif not pa.types.is_nested(column.type):
                        columns[name] = column
                csv.write_csv(pa.table(columns), text, csv.WriteOptions(include_header=not text.tell()))
                if text.tell() > limit_mb * 1e6:
                    raise InputError(path, f"is over {limit_mb:g} MB as text; split it")
    except (pa.ArrowException, OSError) as error:
        raise InputError(path, f"cannot be read as Parquet ({str(error)[:80]}); save it again, or as CSV") from None
    return text.getvalue()
