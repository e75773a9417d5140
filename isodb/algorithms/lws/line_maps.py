"""Lines across a raster."""

import polars as pl

from isodb.algorithms.arrays import Floats

_LINE = ("species", "rest_wavelength", "mode")


def _weighted_mean(name: str) -> list[pl.Expr]:
    error = pl.col(f"{name}_err")
    weight = (error.min() / error) ** 2
    mean = (weight * pl.col(name)).sum() / weight.sum()
    return [mean.alias(name), (error.min() / weight.sum().sqrt()).alias(f"{name}_err")]


def combine_detectors(lines: pl.DataFrame, per_flux: Floats, sigmas: float, limit_sigmas: float) -> pl.DataFrame:
    """A row for each raster position of every line that is detected at one, from rows of `lws_lines`.

    `per_flux` (1/sr) turns each row's flux, in W cm-2, into an intensity. A mean is detected from `sigmas` errors,
    and else has an upper limit `limit_sigmas` errors above it.
    """
    scale = pl.Series(per_flux, dtype=pl.Float64)
    flux, error = pl.col("flux"), pl.col("flux_err")
    return (
        lines.with_columns(intensity=flux * scale, intensity_err=error * scale)
        .filter(pl.col("detected").any().over(_LINE))
        .group_by(*_LINE, "raster_point", "raster_line")
        .agg(*_weighted_mean("flux"), *_weighted_mean("intensity"))
        .with_columns(detected=flux.abs() >= sigmas * error)
        .with_columns(upper_limit=pl.when(~pl.col("detected")).then(flux.clip(0) + limit_sigmas * error))
    )
