"""The rows of a calibration kind that apply to one measurement."""

from typing import Any

import polars as pl

from isodb.algorithms.arrays import Floats, Ints, changes, edges
from isodb.algorithms.pht.curves import Curves
from isodb.engine.step import Inputs
from isodb.errors import InputError
from isodb.pipeline.frames import frame
from isodb.pipeline.pht.frames import Measurement
from isodb.schema.calibration import KINDS
from isodb.schema.values import Row

_CLOSE = 0.05  # between a measured time and a tabulated one

# The parameters with which users can go on without a kind.
_SWITCHES = {
    "pht_linearity": "linearity",
    "pht_selection": "leading_readouts",
    "pht_reset": "reset_interval",
    "pht_dark": "dark",
    "pht_signal_linearity": "signal_linearity",
    "pht_vignetting": "vignetting",
    "pht_chopping_loss": "chopping_loss",
    "pht_pattern_loss": "chopping_loss",
    "pht_illumination": "illumination",
    "pht_filter_flat": "filter_flat",
    "pht_dynamic": "dynamic",
    "pht_chopped_response": "chopped_correction",
}


class Calibration:
    """A null in a key column stands for any value, where no row has the value itself."""

    def __init__(self, inputs: Inputs) -> None:
        self._inputs = inputs
        self._tables: dict[str, pl.DataFrame] = {}
        self._found: dict[tuple[Any, ...], pl.DataFrame] = {}

    def _hint(self, kind: str) -> str:
        return f" (or see the parameter `{_SWITCHES[kind]}`)" if kind in _SWITCHES else ""

    def table(self, kind: str) -> pl.DataFrame:
        """All rows of a kind. If the set has none, the error says how to do without."""
        if kind not in self._tables:
            try:
                self._tables[kind] = frame(self._inputs.calibration(kind))
            except InputError as error:
                raise InputError(f"{error}{self._hint(kind)}") from error
        return self._tables[kind]

    def _lacks(self, kind: str, wanted: Row) -> InputError:
        what = ", ".join(f"no {name}" if value is None else f"{name} {value}" for name, value in wanted.items())
        file = KINDS[kind].archive_file
        remedy = f"the archive file {file}" if KINDS[kind].readable else f"the values of {file} as a table"
        remedy = f"import {remedy if file else 'it as a table'}"
        return InputError(f"calibration {kind} has no row for {what}: {remedy}{self._hint(kind)}")

    def matching(self, kind: str, detector: str, **keys: object) -> pl.DataFrame:
        """A detector's rows that hold for these key values. Raises InputError if there are none."""
        rows = self.table(kind).filter(detector=detector)
        wanted: Row = {"detector": detector}
        for name, value in keys.items():
            if rows.is_empty():
                break
            wanted[name] = value
            if name == "filter" and "wheel" in rows.columns:
                rows = self._with_names(rows, detector, None if value is None else str(value))
            column = pl.col(name)
            own = rows.filter(
                column.is_close(value, rel_tol=_CLOSE) if isinstance(value, float) else column.eq_missing(value)
            )
            rows = own if len(own) else rows.filter(pl.col(name).is_null())
        if rows.is_empty():
            raise self._lacks(kind, wanted)
        return rows

    def _with_names(self, rows: pl.DataFrame, detector: str, name: str | None) -> pl.DataFrame:
        """The archive's files know filters by their wheel position only."""
        unnamed = pl.col("filter").is_null() & pl.col("wheel").is_not_null()
        if name is None or name in rows["filter"] or not rows.select(unnamed.any()).item():
            return rows.filter(~unnamed)
        wheel = self.matching("pht_wheels", detector, filter=name)["wheel"][0]
        rows = rows.filter(~unnamed | (pl.col("wheel") == wheel))
        return rows.with_columns(filter=pl.when(unnamed).then(pl.lit(name)).otherwise("filter"))

    def rows(self, kind: str, measurement: Measurement, **keys: object) -> pl.DataFrame:
        """For the measurement's detector, filter and aperture. If the kind goes by pixel, all are there, in order."""
        keys = {name: getattr(measurement, name) for name in ("filter", "aperture") if name in KINDS[kind].key} | keys
        if (question := (kind, measurement.detector, *keys.items())) not in self._found:
            rows = self.matching(kind, measurement.detector, **keys)
            self._found[question] = self._all_pixels(kind, rows, measurement, keys) if "pixel" in rows.columns else rows
        return self._found[question]

    def _all_pixels(
        self, kind: str, rows: pl.DataFrame, measurement: Measurement, keys: dict[str, Any]
    ) -> pl.DataFrame:
        own = rows.drop_nulls("pixel")
        if lacking := sorted(set(range(1, measurement.n_pixels + 1)) - set(own["pixel"].unique())):
            if len(own) == len(rows):
                raise self._lacks(kind, {"detector": measurement.detector, **keys, "pixel": lacking[0]})
            pixels = pl.DataFrame({"pixel": lacking}, schema={"pixel": pl.Int32})
            common = rows.filter(pl.col("pixel").is_null()).drop("pixel").join(pixels, how="cross")
            own = pl.concat([own, common], how="diagonal")
        return own.sort("pixel")

    def factors(self, kind: str, measurement: Measurement, name: str, **keys: object) -> tuple[Floats, Floats]:
        """A value for each pixel, and its relative error."""
        rows = self.rows(kind, measurement, **keys)
        values = rows[name].to_numpy()
        return values, rows[f"{name}_err"].fill_null(0).to_numpy() / values

    def curves(self, kind: str, measurement: Measurement, x: str, y: str, **keys: object) -> tuple[Curves, Curves]:
        """A curve for each pixel, and that of its error."""
        rows = self.rows(kind, measurement, **keys).sort("pixel", x)
        bounds = edges(changes(rows["pixel"].to_numpy()))
        nodes = rows[x].to_numpy()
        return Curves(bounds, nodes, rows[y].to_numpy()), Curves(
            bounds, nodes, rows[f"{y}_err"].fill_null(0).to_numpy()
        )


def pixel_index(rows: pl.DataFrame) -> Ints:
    """The pixel of each row, counted from 0."""
    return rows["pixel"].to_numpy() - 1
