"""Parquet files, read as the frame that they hold. The size is checked from the footer first."""

from pathlib import Path

from readers import limits
from readers.errors import InputError
from readers.extras import extra_module
from readers.table import ReadOptions, Table
from readers.tables.frames import table_from_frame


def read_parquet(path: Path, options: ReadOptions) -> Table:
    parquet = extra_module("pyarrow.parquet", f"{path.name} is a Parquet file", "save it as CSV")
    try:
        with parquet.ParquetFile(path) as file:
            footer = file.metadata
            limits.check_shape((footer.num_rows, footer.num_columns), path.name)
            size = sum(footer.row_group(i).total_byte_size for i in range(footer.num_row_groups))
            limits.check_unpacked(size, path.name, limits.MAX_ARRAY_BYTES)
            frame = file.read(use_pandas_metadata=True).to_pandas()
    except InputError:
        raise
    except Exception as error:  # Arrow's errors share no base with those of its codecs and of pandas
        raise InputError(f"{path.name} is not a readable Parquet file ({error}); save it again") from None
    return table_from_frame(frame, options, path.name, "Parquet")
