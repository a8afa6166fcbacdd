"""Parquet, read as the same table that a CSV file would hold."""

from typing import IO, Any

from device_adapters.files.collector import Collector
from device_adapters.files.header import read_header
from device_adapters.files.layout import FLAG_SEPARATOR
from device_adapters.files.table import Table
from device_adapters.files.text import Part

MAGIC = b"PAR1"


def read_parquet(file: IO[bytes], collector: Collector) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        source = pq.ParquetFile(file)
        header = read_header(source.schema_arrow.names, collector.names)
        if header is None:
            raise collector.refusal("", "no column holds the time; give --map 'COLUMN=time[:UNIT]'")
        table, row = Table(header, collector, "", "the schema"), 1
        for batch in source.iter_batches(16_384, use_threads=False):
            table.add(Part(range(row, row + len(batch)), [_cells(c) for c in batch.columns]))
            row += len(batch)
    except pa.ArrowException as error:
        raise collector.refusal("", f"this Parquet file cannot be read: {error}") from None
    table.finish()


def _cells(column: Any) -> list[str]:
    import pyarrow as pa

    if pa.types.is_nested(column.type):
        return [FLAG_SEPARATOR.join(map(str, each or ())) for each in column.to_pylist()]
    if pa.types.is_duration(column.type):  # as text it would be a count of some unit or other
        column = column.cast(pa.duration("us"), safe=False).cast(pa.int64())
        return ["" if each is None else f"{each}e-6" for each in column.to_pylist()]
    cells: list[str] = column.cast(pa.string()).fill_null("").to_pylist()
    return cells
