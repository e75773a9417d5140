"""The largest table of a user's that is read. A larger one is refused before it takes up memory."""

import re
from typing import IO

from isodb.errors import InputError

ROWS = 10_000_000
COLUMNS = 2_000
CELLS = 200_000_000
LINE_BYTES = 1_000_000
CELL_BYTES = 100_000


def check(count: int, limit: int, what: str) -> None:
    """Raise InputError if the count is past its limit. `what` has a {} for that limit."""
    if count > limit:
        raise InputError(what.format(f"the limit of {limit:,}"))


def check_shape(rows: int, columns: int = 1) -> None:
    """Raise InputError if a table of this shape is too large."""
    check(rows, ROWS, "has more rows than {}")
    check(columns, COLUMNS, "has more columns than {}")
    check(rows * columns, CELLS, "has more cells than {}")


def _check_parquet(stream: IO[bytes]) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        footer = pq.read_metadata(stream)
    except (OSError, pa.ArrowException) as error:
        raise InputError("truncated or damaged Parquet file") from error
    check_shape(footer.num_rows, footer.num_columns)
    chunks = [
        footer.row_group(group).column(n) for group in range(footer.num_row_groups) for n in range(footer.num_columns)
    ]
    check(sum(chunk.num_values for chunk in chunks), CELLS, "has more cells than {}")  # a cell may hold a list
    for chunk in chunks:
        mean = chunk.total_uncompressed_size // max(chunk.num_values, 1)
        check(mean // 2, CELL_BYTES, "has a cell longer than {} bytes")


def check_file(stream: IO[bytes], head: bytes) -> None:
    """Raise InputError if the file that starts with `head` has too many rows, or too long a line.

    Parquet and FITS state their sizes. Text is counted piece by piece.
    """
    if head.startswith(b"PAR1"):
        _check_parquet(stream)
        return
    is_xml = head.lstrip(b"\xef\xbb\xbf\xff\xfe\0 \r\n").startswith(b"<")
    rows = open_line = 0
    while piece := stream.read(LINE_BYTES // 2880 * 2880):  # whole FITS blocks, and so no line within is too long
        if head.startswith(b"SIMPLE  "):
            rows = max(map(int, re.findall(rb"NAXIS[12]  = +(\d{1,20})", piece)), default=0)
        elif is_xml:
            rows += piece.count(b"<TR>")
        else:
            ending = b"\n" if b"\n" in piece else b"\r"
            open_line += len(piece.partition(ending)[0])
            check(open_line, LINE_BYTES, f"line {rows + 1} is longer than {{}} bytes")
            open_line = len(piece.rpartition(ending)[2]) if ending in piece else open_line
            rows += piece.count(ending)
        check_shape(rows - 1)  # one line may be the header
