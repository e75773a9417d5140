"""Stored columns as polars series."""

from collections.abc import Sequence

import numpy as np
import polars as pl
import pyarrow as pa


def coded(name: str, codes: np.ndarray, labels: Sequence[str]) -> pl.Series:
    """From each row's place among the labels. Its `to_physical` gives those places back."""
    kind = pl.Enum(labels)
    return pl.Series(name, codes).cast(pl.Series(dtype=kind).to_physical().dtype).cat.to(kind)


def tdt_column(tdts: Sequence[str], lengths: np.ndarray) -> pl.Series:
    """For rows of which each observation in turn has so many."""
    return coded("tdt", np.repeat(np.arange(len(tdts), dtype=np.min_scalar_type(len(tdts))), lengths), tdts)


def series(name: str, values: pa.ChunkedArray, labels: Sequence[str] = ()) -> pl.Series:
    """In one piece, with numbers in double precision, and with text as such or as one of its declared `labels`."""
    if labels and pa.types.is_dictionary(values.type) and not values.null_count:
        places = {label: place for place, label in enumerate(labels)}
        pieces = [
            np.array([places[label] for label in own.dictionary.to_pylist()], np.uint8).take(own.indices.to_numpy())
            for own in values.chunks
        ]
        return coded(name, np.concatenate(pieces or [np.zeros(0, np.uint8)]), labels)
    own = pl.Series(name, values)
    if own.dtype == pl.Float32:
        own = own.cast(pl.Float64)
    elif own.dtype == pl.Categorical or labels:
        own = own.cast(pl.String).cast(pl.Enum(labels) if labels else pl.String)
    return own.rechunk()
