"""The calibrated images as maps and source lists take them: by plane, and minus their reference fields."""

from typing import NamedTuple

import numpy as np
import polars as pl

from isodb.algorithms.arrays import Bools, Floats
from isodb.algorithms.cam import backgrounds, beams, differences
from isodb.algorithms.cam.geometry import distance
from isodb.algorithms.cam.noise import scatter
from isodb.algorithms.statistics import median
from isodb.engine.step import Inputs
from isodb.errors import InputError
from isodb.pipeline.cam.columns import calibration, calibration_if_any, images_of, mask_of, scalars_of
from isodb.schema.problems import Problem, named
from isodb.schema.values import Row

PLANE = ("detector", "pfov", "wavelength", "filter", "polariser")
_SCALARS = ("setup", "time", "n_frames", "frame_seconds", "ra", "dec", "roll", "beam", "problems", *PLANE)
_SAME_POINTING = 0.1  # pixels
_WIDEST_BAND = 0.8
_ON_SOURCE, _UNSURE = 3.0, 0.08  # sigmas; and the share of doubt from which a first visit gives way to the others


class Plane(NamedTuple):
    """The images of one filter, CVF step or polariser, in MJy/sr."""

    rows: pl.DataFrame
    brightness: Floats
    brightness_err: Floats
    n_used: Floats
    change: Floats
    memory_err: Floats
    start_err: Floats
    saturated: Bools

    @property
    def problems(self) -> set[Problem]:
        """Those of any of its images."""
        return set().union(*map(named, self.rows["problems"].unique()))

    def only(self, chosen: Bools) -> "Plane":
        """Some of its images."""
        return Plane(self.rows.filter(chosen), *(values[chosen] for values in self[1:]))  # type: ignore[arg-type]


def without_strays(plane: Plane) -> Plane:
    """A lone frame among longer positions is most likely a slew that was not marked, and cannot be deglitched."""
    frames = plane.rows["n_frames"].to_numpy()
    return plane.only(frames > 1) if frames.min() == 1 and np.average(frames, weights=frames) >= 3 else plane


def _without_holes(plane: Plane) -> Plane:
    """A dipper that outlasts its position has no shape in time, and would take light from a star beside it."""
    is_hole = backgrounds.holes(plane.brightness)
    brightness, error = (np.where(is_hole, np.float32(np.nan), own) for own in (plane.brightness, plane.brightness_err))
    return plane._replace(brightness=brightness, brightness_err=error, n_used=plane.n_used * ~is_hole)


def _is_unsure(plane: Plane, image: int) -> bool:
    """Whether the array's unknown start does more to the sources of an image than its noise, and matters."""
    light = plane.brightness[image] - median(plane.brightness[image])
    noise = scatter(light)
    on_source = light > _ON_SOURCE * noise
    doubt = np.abs(plane.start_err[image][on_source]).sum()
    return bool(doubt > max(_UNSURE * light[on_source].sum(), 2 * noise * np.sqrt(on_source.sum())))


def differenced(plane: Plane, together: bool = True) -> Plane:
    """The images on the source minus the reference fields: `together`, their mean for each pointing."""
    own = plane.rows
    ra, dec, frames, setup = (own[name].to_numpy() for name in ("ra", "dec", "n_frames", "setup"))
    middle = (own["time"] + own["n_frames"] * own["frame_seconds"] / 2).to_numpy()
    is_reference = own["beam"].to_numpy() > 0
    if is_reference.all() or not is_reference.any():
        raise InputError(
            f"its beam switch has no {'source' if is_reference.all() else 'reference'} field in "
            f"{own['filter'][0]}: check the column `beam`, or turn cam_maps.subtract_reference off"
        )
    rows, found = [], []
    left = ~is_reference
    while left.any():
        first = int(left.argmax())
        here = left & (distance(ra, dec, ra[first], dec[first]) <= _SAME_POINTING * own["pfov"][0])
        here &= (setup == setup[first]) & (together | (np.arange(len(here)) == first))
        left &= ~here
        if here.sum() > 1 and _is_unsure(plane, first):
            here[first] = False
        weights = differences.beam_weights(middle, here, is_reference, frames)
        weights = differences.of_known(weights, np.isfinite(plane.brightness))
        saturated = plane.saturated[here].any(axis=0)
        brightness, error = differences.weighted_sum(weights, plane.brightness, plane.brightness_err)
        layers = (differences.weighted_sum(weights, np.nan_to_num(values), values)[0] for values in plane[4:7])
        n_used = plane.n_used[here].sum(axis=0)
        found.append((np.where(saturated, np.nan, brightness), error, n_used, *layers, saturated))
        rows.append(own[first].with_columns(n_frames=pl.lit(frames[here].sum(), own["n_frames"].dtype)))
    return Plane(pl.concat(rows), *map(np.array, zip(*found, strict=True)))


def is_switched(inputs: Inputs, planes: list[Plane]) -> bool:
    """Whether the observation is a beam switch."""
    return inputs.facts["aot"] == "C03" or any((plane.rows["beam"] > 0).any() for plane in planes)


def read(inputs: Inputs) -> list[Plane]:
    """The planes of `cam_images`, in the order of `PLANE`."""
    if not inputs.has("cam_images"):
        return []
    table = inputs.table("cam_images", [*_SCALARS, *Plane._fields[1:]])
    arrays = [images_of(table, name, np.float32) for name in Plane._fields[1:-1]]
    saturated = mask_of(table, "saturated")
    found = (
        Plane(rows, *(values[rows["row"]] for values in arrays), saturated[rows["row"]])  # type: ignore[call-arg, arg-type]
        for rows in scalars_of(table).sort(PLANE, maintain_order=True).partition_by(PLANE)
    )
    return [_without_holes(without_strays(plane)) for plane in found]


def optical_beam(inputs: Inputs, band: Row) -> beams.Optical:
    """That of `cam_psf` if the set has one, or else the diffraction pattern over the filter's band."""
    wavelength = band["wavelength"]
    table = calibration_if_any(inputs, "cam_psf")
    if len(table):
        away = (pl.col("wavelength") - wavelength).abs()
        table = table.filter(pl.col("wavelength") == pl.col("wavelength").get(away.arg_min()))
        if len(table) < 3 or not table["enclosed"].is_sorted() or table["enclosed"][-1] < 0.5:
            raise InputError(
                f"calibration cam_psf at {table['wavelength'][0]:g} um needs three radii or more, whose enclosed "
                "light grows to half of all at least"
            )
        return beams.Optical(
            wavelength, 0.0, tuple(table["radius"] * wavelength / table["wavelength"]), tuple(table["enclosed"])
        )
    known = calibration(inputs, "cam_filters").filter(pl.col("filter").str.to_uppercase() == band["filter"])
    width = (known["wavelength_end"][0] - known["wavelength_start"][0]) / wavelength if len(known) else 0.0
    return beams.Optical(wavelength, min(width, _WIDEST_BAND))
