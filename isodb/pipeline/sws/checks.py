"""What an SWS observation's own data say against its spectrum, band by band."""

import math
from itertools import pairwise

import numpy as np
import polars as pl

from isodb.algorithms.splits import AGREEMENT, Split
from isodb.algorithms.sws import checks
from isodb.algorithms.sws.checks import Band, Step
from isodb.engine.step import Inputs
from isodb.pipeline.sws.settings import ChecksSettings
from isodb.schema.problems import Problem, listed, seen
from isodb.schema.values import Row

_BRIGHT_JY = 5.0  # from which a step may be one of gain; under it, it is of the dark, which leaves lines as they are


def _band(points: pl.DataFrame) -> Band:
    return Band(*(points[name].to_numpy() for name in ("wavelength", "flux_jy", "flux_err_jy")))


def _beyond_noise(step: Step) -> float:
    """The step as a share of the flux, less what its noise explains; 0 if it is not known."""
    excess = math.sqrt(max(step.size**2 - step.error**2, 0)) if abs(step.size) > 2 * step.error else 0.0
    return math.copysign(excess / step.level, step.size) if excess else 0.0


def _blamed(shares: list[float]) -> list[tuple[float, float]]:
    """For each band: the steps at its two ends, without those that a neighbour which differs from both explains."""
    ends = [[blue, red] for blue, red in pairwise([0.0, *shares, 0.0])]
    for number, (blue, red) in enumerate(pairwise(shares), 1):
        if abs(blue + red) < max(abs(blue), abs(red)) / 2:
            ends[number - 1][1] = ends[number + 1][0] = 0.0
    return [(blue, red) for blue, red in ends]


def _scans(points: pl.DataFrame | None, band: str) -> Split:
    """The worse of up against down, and early against late."""
    own = None if points is None else points.filter(band=band)
    if own is None or own.is_empty():
        return AGREEMENT
    is_early = pl.col("itk") < pl.col("itk").median().over("cell")
    return max(checks.halves(own, half) for half in (pl.col("direction") > 0, is_early))


def check(inputs: Inputs, bands: dict[str, pl.DataFrame], points: pl.DataFrame | None) -> list[Row]:
    """The rows of `sws_checks`, from the bands' spectra in rising order, and from their points before averaging."""
    settings = inputs.settings(ChecksSettings)
    steps = [checks.step(_band(blue), _band(red)) for blue, red in pairwise(bands.values())]
    is_certain = [abs(step.size) >= settings.step_sigmas * step.error for step in steps]
    ends = _blamed([_beyond_noise(step) for step in steps])
    rows = []
    for number, (name, spectrum) in enumerate(bands.items()):
        band = _band(spectrum)
        sides = [(abs(share), number + side) for side, share in enumerate(ends[number], -1) if share]
        amplitude, sigmas = checks.fringe(band)
        amplitude *= sigmas >= settings.least_sigmas
        scans = _scans(points, name)
        signs = {
            Problem.NEGATIVE: checks.lowest_sigmas(_band(spectrum.filter("nominal"))) < -settings.least_sigmas,
            Problem.MISMATCH: any(share > settings.largest_step and is_certain[join] for share, join in sides),
            Problem.FRINGES: amplitude > settings.largest_fringe,
            Problem.DISAGREEMENT: scans.is_large(settings.largest_split, settings.least_sigmas),
        }
        factor = max((share for share, join in sides if steps[join].level > _BRIGHT_JY), default=0.0)
        rows.append(
            {
                "band": name,
                "start": band.wavelength[0],
                "stop": band.wavelength[-1],
                "mismatch": max((share for share, _ in sides), default=0.0),
                "fringe": amplitude,
                "lag": scans.excess,
                "scale_err": math.hypot(factor / np.sqrt(2), scans.excess / 2),
                "problems": listed(seen(signs)),
            }
        )
    return rows
