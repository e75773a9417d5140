"""One ISO FITS product as raw tables."""

from collections import Counter

import numpy as np
import pyarrow as pa
from astropy.io.fits import HDUList

from isodb.errors import InputError
from isodb.files import fits
from isodb.ingest.cam import plain as cam
from isodb.schema import isap, raw
from isodb.store.parquet import TAGS


def _check_layout(name: str, table: pa.Table) -> None:
    """Refuse a file that claims a known product code but lacks what that product holds."""
    for column in raw.KNOWN[name].columns if name in raw.KNOWN else ():
        code = name.removeprefix("raw_").upper()
        if column.name not in table.column_names:
            if column.optional:
                continue
            raise InputError(f"says that it is an {code} file, but has no column {column.name.upper()}")
        kind = table[column.name].type
        width = kind.list_size if pa.types.is_fixed_size_list(kind) else 1
        if (expected := raw.WIDTHS.get(column.name, 1)) not in (None, width):
            raise InputError(f"its column {column.name.upper()} has {width} values per record; {code} has {expected}")


def raw_tables(hdus: HDUList, code: str) -> dict[str, pa.Table]:
    """The first table is `raw_<code>` and the first image `raw_<code>_image`; further ones get _2, _3, ...

    An image has a record for each of its lines. ISOCAM's frames join their table, and its cubes also fill `cam_cubes`.
    A spectrum that ISAP has saved has other columns than ESA's, and so a table of its own, such as `raw_lsan_isap`.
    """
    tables: dict[str, pa.Table] = {}
    seen: Counter[str] = Counter()
    frames, others = cam.frame_columns(hdus) if code == "CAMF" else ({}, list(hdus))
    for hdu in others:
        if fits.is_table(hdu):
            name = f"raw_{code.lower()}"
            table = fits.table_of(hdu, (*TAGS, raw.RECORD.name))
            table = table if seen[name] else cam.with_frames(table, frames)
            name += isap.SUFFIX if code in ("LSAN", "SWAA") and {"wave", "flux"} <= set(table.column_names) else ""
        elif hdu.size:
            lines = hdu.data.reshape(-1, hdu.data.shape[-1])
            name = f"raw_{code.lower()}_image"
            table = pa.table({"pixels": fits.to_arrow(lines)})
        else:
            continue
        seen[name] += 1
        name += f"_{seen[name]}" if seen[name] > 1 else ""
        _check_layout(name, table)
        tables[name] = table.add_column(0, raw.RECORD.name, pa.array(np.arange(len(table))))
    if not tables:
        raise InputError("holds a header but no data; it may be truncated")
    return tables | (cam.cube_tables(hdus) if code == "CVF" else {})
