"""Parquet files, through pyarrow."""

from __future__ import annotations

import io
from typing import Any

import pandas as pd

from cpmcore._errors import InputError, optional
from cpmcore._tables.opening import check_growth, damaged, most_unpacked
from cpmcore._tables.typed_files import Stored, StoredTable


def read(content: bytes) -> StoredTable:
    parquet, arrow = (optional(module, "parquet") for module in ("pyarrow.parquet", "pyarrow"))
    with damaged("Parquet file"):
        file = parquet.ParquetFile(io.BytesIO(content))
        fields = [own for own in file.schema_arrow if not own.name.startswith("__index_level_")]
        groups = list(map(file.metadata.row_group, range(file.num_row_groups)))
        n, paths = file.metadata.num_rows, [own.path for own in file.schema]
        check_growth(max(8 * n, sum(group.total_byte_size for group in groups)), len(content))
        described = (file.schema_arrow.pandas_metadata or {}).get("columns", ())
        by_pandas = {own.get("field_name"): own.get("metadata") or {} for own in described}
    sizes: dict[str, int] = {}  # of the columns read so far

    def unpacked(field: Any, chunks: list[Any]) -> Any:
        sizes[field.name] = 8 * sum(chunk.num_values for chunk in chunks)
        check_growth(sum(sizes.values()), len(content))
        if not n or arrow.types.is_primitive(field.type) or arrow.types.is_dictionary(field.type):
            return file.read([field.name]).column(0)
        # One stored text may stand for every row's, so read no more at a time than would still fit.
        longest = max(1, *(chunk.total_uncompressed_size for chunk in chunks))
        parts, size = [], 0
        for batch in file.iter_batches(
            max(1, most_unpacked(len(content)) // longest), None, [field.name]
        ):
            parts.append(batch.column(0))
            sizes[field.name] = size = size + batch.nbytes
            check_growth(sum(sizes.values()), len(content))
        return arrow.chunked_array(parts)

    def load(k: int) -> Stored:
        field = fields[k]
        leaves = [at for at, path in enumerate(paths) if f"{path}.".startswith(f"{field.name}.")]
        with damaged("Parquet file"):
            chunks = [group.column(at) for group in groups for at in leaves]
            try:
                column = unpacked(field, chunks)
            except InputError:
                del sizes[field.name]
                raise
            # Whole numbers with a gap would become floats, which merge long ids.
            whole = pd.UInt64Dtype() if field.type == arrow.uint64() else pd.Int64Dtype()
            mapper = (
                {field.type: whole}.get
                if column.null_count and arrow.types.is_integer(field.type)
                else None
            )
            values = column.to_pandas(date_as_object=False, types_mapper=mapper)
            return _in_order(values, field, chunks, by_pandas.get(field.name, {}))

    return StoredTable([own.name for own in fields], n, load)


def _in_order(
    values: pd.Series, field: Any, chunks: list[Any], by_pandas: dict[str, Any]
) -> Stored:
    """Ordered levels keep their order only in polars' note of them, or in a dictionary of texts."""
    if note := (field.metadata or {}).get(b"_PL_ENUM_VALUES2"):  # as in 3;low4;high
        levels = []
        while note:
            length, _, note = note.partition(b";")
            levels.append(note[: int(length)].decode())
            note = note[int(length) :]
        return Stored(pd.Series(pd.Categorical(values.astype(object), levels, ordered=True)))
    if not (by_pandas.get("ordered") or getattr(field.type, "ordered", False)):
        return Stored(values)
    kept = values.dtype == "category" and all(chunk.has_dictionary_page for chunk in chunks)
    return Stored(values, unordered=not kept and values.nunique() > 1)
