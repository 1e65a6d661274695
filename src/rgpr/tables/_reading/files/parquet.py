"""The wanted columns of a Parquet file."""

import dataclasses

import pandas as pd

from rgpr.tables._reading.files.limits import check_bytes, check_cells, damage
from rgpr.tables._reading.files.sheet import Sheet, from_frame
from rgpr.tables._reading.wanted import Wanted


def read_parquet(content: bytes, wanted: Wanted) -> Sheet:
    import pyarrow as pa
    import pyarrow.parquet as pq

    with damage("Parquet file"):
        file = pq.ParquetFile(pa.BufferReader(content))
        fields = [field for field in file.schema_arrow if not pa.types.is_nested(field.type)]
        header = [field.name.strip() for field in fields]
        names = [fields[i].name for i in wanted.keeps(header)]
        groups = [file.metadata.row_group(i) for i in range(file.num_row_groups)]
        chunks = [group.column(i) for group in groups for i in range(group.num_columns)]
        check_cells(sum(group.num_rows for group in groups) * len(names))
        check_bytes(sum(c.total_uncompressed_size for c in chunks if c.path_in_schema in names))
        # As a dictionary, a long text that fills a column is held once.
        file = pq.ParquetFile(pa.BufferReader(content), read_dictionary=names)
        frame = file.read(names, use_threads=False).to_pandas(ignore_metadata=True)
    sheet = from_frame(frame.set_axis(pd.RangeIndex(1, len(frame) + 1)))
    return dataclasses.replace(sheet, header=header)
