"""What the calibration says of one optical setup: geometry, library flat and sensitivity."""

from functools import cache
from typing import NamedTuple

import numpy as np
import polars as pl

from isodb.algorithms.arrays import Floats
from isodb.algorithms.cam.geometry import Distortion, Optics
from isodb.engine.step import Inputs
from isodb.errors import InputError
from isodb.pipeline.cam.columns import calibration, calibration_if_any
from isodb.pipeline.cam.settings import ImagesSettings
from isodb.schema.cam.instrument import PIXELS, SIDE

UNDISTORTED = 1.5  # the lens whose distortion is negligible (section 8), and so needs no row


class Setup(NamedTuple):
    """What lay in the beam. Images of one setup share a flat and a sensitivity."""

    detector: str
    filter: str
    wavelength: float
    pfov: float
    polariser: float | None
    lens: str | None


class Library:
    """Looks setups up in an observation's calibration, reading each kind once, and only if it is needed."""

    def __init__(self, inputs: Inputs) -> None:
        self._distorted = inputs.settings(ImagesSettings).distortion
        self._rows = cache(lambda kind, **equal: calibration(inputs, kind, **equal))
        self._small_lens = cache(
            lambda name: calibration_if_any(inputs, "cam_distortion", detector=name, pfov=UNDISTORTED)
        )

    def _for_lens(self, kind: str, setup: Setup, advice: str = "") -> pl.DataFrame:
        """The rows for the lens in its rest position, or else those for both positions."""
        rows = self._rows(kind, detector=setup.detector, pfov=setup.pfov)
        for chosen in (pl.col("lens").eq_missing(setup.lens), pl.col("lens").is_null()):
            if len(found := rows.filter(chosen)):
                return found
        if len(rows) and setup.lens is None:
            raise InputError(
                f"calibration {kind} depends on the lens wheel's rest position, and the sky is too faint to show it: "
                "give the parameter cam_images.lens"
            )
        side = f" in its {setup.lens} position" if len(rows) else ""
        raise InputError(
            f"calibration {kind} has nothing for the {setup.pfov:g} arcsec {setup.detector} lens{side}{advice}"
        )

    def _distortion(self, setup: Setup) -> Distortion:
        is_unlisted = setup.pfov == UNDISTORTED and self._small_lens(setup.detector).is_empty()
        if not self._distorted or is_unlisted:
            return Distortion()
        row = self._for_lens("cam_distortion", setup, "; cam_images.distortion = false does without").row(0, named=True)
        a, b = (tuple(row[f"{name}{n}"] for n in range(10)) for name in "ab")
        return Distortion(a, b, row["centre"])

    def optics(self, setup: Setup) -> Optics:
        """The array's orientation and distortion with this setup's lens."""
        rows = self._rows("cam_orientation", detector=setup.detector)
        if rows.is_empty():
            raise InputError(f"calibration cam_orientation has nothing for {setup.detector}: import it as a table")
        optics = Optics(setup.pfov, rows["row_angle"][0], rows["mirrored"][0], self._distortion(setup))
        if not (np.abs(optics.areas() / setup.pfov**2 - 1) < 0.5).all():
            raise InputError("calibration cam_distortion changes a pixel's area by more than half; check its `centre`")
        return optics

    def flat(self, setup: Setup) -> tuple[Floats, float]:
        """Optical times detector flat, each of the nearest wavelength, and that wavelength of the optical one."""
        detector = self._rows("cam_detector_flat", detector=setup.detector)
        if detector.is_empty():
            raise InputError(f"calibration cam_detector_flat has nothing for {setup.detector}")
        optical = self._for_lens("cam_optical_flat", setup)
        flat = np.ones(PIXELS)
        for rows in (detector, optical):
            wavelengths = rows["wavelength"].to_numpy()[::PIXELS]
            nearest = np.abs(wavelengths - setup.wavelength).argmin()
            flat *= rows["flat"].to_numpy().reshape(-1, PIXELS)[nearest]
        if setup.lens == "left" and optical["lens"][0] is None:  # this flat does not know of the vignetting
            flat[::SIDE] = np.nan
        return flat, float(wavelengths[nearest])

    def sensitivity(self, setup: Setup) -> float:
        """The signal of 1 mJy in a pixel, in ADU/G/s. For a CVF it is interpolated in wavelength."""
        rows = self._rows("cam_sensitivity").filter(pl.col("filter").str.to_uppercase() == setup.filter)
        if "CVF" not in setup.filter and len(rows) == 1:
            return rows["sensitivity"][0]
        wavelengths = rows["wavelength"].to_numpy()
        if not (len(rows) and wavelengths[0] - 1e-3 <= setup.wavelength <= wavelengths[-1] + 1e-3):
            raise InputError(
                f"calibration cam_sensitivity has nothing for {setup.filter} at {setup.wavelength:g} um: "
                f"import it as a table, with the values of CCG{setup.detector}SPEC"
            )
        return float(np.interp(setup.wavelength, wavelengths, rows["sensitivity"]))
