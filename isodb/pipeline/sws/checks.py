"""What an SWS observation's own data say against its spectrum, band by band."""

import math
from itertools import pairwise

import numpy as np
import polars as pl

from isodb.algorithms.arrays import Floats, Ints
from isodb.algorithms.splits import Split
from isodb.algorithms.sws import checks
from isodb.algorithms.sws.checks import Band, Step
from isodb.engine.step import Inputs
from isodb.pipeline.frames import codes, runs
from isodb.pipeline.sws.settings import ChecksSettings
from isodb.schema.problems import Problem, listed, seen
from isodb.schema.sws.tables import CHECKS
from isodb.schema.values import Row

_KEYS = ["tdt", "band"]
_BRIGHT_JY = 5.0  # from which a step may be one of gain; under it, it is of the dark, which leaves lines as they are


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


def _scans(keys: pl.DataFrame, points: pl.DataFrame | None) -> Split:
    """For each observation and band of `keys`: the worse of up against down, and early against late."""
    if points is None:
        return Split(*np.zeros((2, len(keys))))
    bands = runs(points, _KEYS)
    place = keys.join(points.select(_KEYS)[bands[:-1]].with_row_index(), _KEYS, maintain_order="left")[
        "index"
    ].to_numpy()
    wavelength, flux = (points[name].to_numpy() for name in ("wavelength", "flux_jy"))
    found = checks.halves(wavelength, flux, codes(points["itk"]), codes(points["direction"]) > 0, bands)
    return Split(found.excess[place], found.sigmas[place])


def _of_observation(inputs: Inputs, bands: list[Band], nominal: list[Band], scans: list[Split]) -> list[Row]:
    """From the bands' spectra in rising order, and from the points within their own ranges."""
    settings = inputs.settings(ChecksSettings)
    steps = [checks.step(blue, red) for blue, red in pairwise(bands)]
    is_certain = [abs(step.size) >= settings.step_sigmas * step.error for step in steps]
    ends = _blamed([_beyond_noise(step) for step in steps])
    rows = []
    for number, band in enumerate(bands):
        sides = [(abs(share), number + side) for side, share in enumerate(ends[number], -1) if share]
        amplitude, sigmas = checks.fringe(band)
        amplitude *= sigmas >= settings.least_sigmas
        signs = {
            Problem.NEGATIVE: checks.lowest_sigmas(nominal[number]) < -settings.least_sigmas,
            Problem.MISMATCH: any(share > settings.largest_step and is_certain[join] for share, join in sides),
            Problem.FRINGES: amplitude > settings.largest_fringe,
            Problem.DISAGREEMENT: scans[number].is_large(settings.largest_split, settings.least_sigmas),
        }
        factor = max((share for share, join in sides if steps[join].level > _BRIGHT_JY), default=0.0)
        rows.append(
            {
                "start": band.wavelength[0],
                "stop": band.wavelength[-1],
                "mismatch": max((share for share, _ in sides), default=0.0),
                "fringe": amplitude,
                "lag": scans[number].excess,
                "scale_err": math.hypot(factor / np.sqrt(2), scans[number].excess / 2),
                "problems": listed(seen(signs)),
            }
        )
    return rows


def _bands(rows: pl.DataFrame, bounds: Ints) -> list[Band]:
    values = [np.split(rows[name].to_numpy(), bounds[1:-1]) for name in ("wavelength", "flux_jy", "flux_err_jy")]
    return list(map(Band, *values))


def check(inputs: Inputs, spectra: pl.DataFrame, points: pl.DataFrame | None) -> pl.DataFrame:
    """`sws_checks`, from the spectra with the band that each point is `checked` in, and the points before averaging."""
    rows = spectra.with_columns(band="checked").sort("tdt", "band", "wavelength", maintain_order=True)
    bounds = runs(rows, _KEYS)
    keys = rows.select(_KEYS)[bounds[:-1]]
    bands = _bands(rows, bounds)
    nominal = _bands(rows.filter("nominal"), np.flatnonzero(rows["nominal"]).searchsorted(bounds))
    scans = list(map(Split, *_scans(keys, points)))
    found = []
    for own in (slice(start, stop) for start, stop in pairwise(runs(keys, ["tdt"]))):
        found += _of_observation(inputs, bands[own], nominal[own], scans[own])
    schema = {name: pl.String if name == "problems" else pl.Float64 for name in CHECKS.names if name != "band"}
    empty = pl.Series("tdt", sorted(set(inputs.tdts) - set(keys["tdt"])), keys["tdt"].dtype)
    verdicts = [
        keys.hstack(pl.DataFrame(found, schema)),
        empty.to_frame().with_columns(problems=pl.lit(Problem.NO_SPECTRUM.value)),
    ]
    return pl.concat(verdicts, how="diagonal")


def verdict_of(verdicts: pl.DataFrame, tdt: pl.Series, band: pl.Series, wavelength: Floats) -> Ints:
    """The row of `sws_checks` for each point or line: that of its band, or in a joined spectrum of its wavelength."""
    numbered = verdicts.select("tdt", "band", "start").with_row_index()
    wanted = pl.DataFrame({"tdt": tdt, "band": band}, {"tdt": tdt.dtype, "band": pl.String})
    place = codes(wanted.join(numbered, _KEYS, "left", maintain_order="left")["index"]).copy()
    owner, own = codes(tdt), codes(verdicts["tdt"])
    for number in np.unique(owner[place < 0]):
        rows, joined = np.flatnonzero(own == number), (owner == number) & (place < 0)
        after = verdicts["start"].to_numpy()[rows].searchsorted(wavelength[joined], "right")
        place[joined] = rows[np.maximum(after - 1, 0)]
    return place
