"""Thinning, and the masks that a dragged box stands for."""

import numpy as np
import polars as pl
import pytest

from isodb import UsageError
from isodb.web import selection
from isodb.web.displays.series import ratio
from isodb.web.plots.thinning import Box, around, thin
from isodb.web.selection import Mask, Scope


def test_thinning_keeps_every_spike_and_a_zoom_shows_every_point():
    rng = np.random.default_rng(1)
    x, y = np.arange(1e6), rng.normal(size=1_000_000)
    spikes = rng.choice(len(x), 40, replace=False)
    y[spikes] = rng.choice([-1, 1], 40) * rng.uniform(8, 60, 40)
    y[7] = np.nan
    kept = thin(x, y, around(x, y))
    assert len(kept) < 20_000
    assert set(spikes) <= set(kept)
    assert thin(x, y, Box(5000, 1000, -100, 100)).tolist() == list(range(1000, 5001))


@pytest.fixture
def ramps():
    """Two scans of four ramps, 100 time keys long, with a flash before the last ramp. The sixth is not valid."""
    itk = [0, 100, 200, 300, 400, 500, 600, 9000]
    one = pl.DataFrame({"itk": itk, "x": [1, 2, 3, 4, 4, 3, 2, 1], "scan": [0] * 4 + [1] * 4})
    one = one.with_columns(valid=pl.col("itk") != 500)
    return pl.concat([one.with_columns(part=pl.lit(name), y=level) for name, level in (("SW1", 1.0), ("LW2", 5.0))])


@pytest.mark.parametrize(
    ("box", "scope", "expected"),
    [
        (Box(1.5, 2.5, 4, 6), Scope.DRAGGED, [("LW2", 100, 199), ("LW2", 600, 699)]),
        (Box(4.5, 1.5, 2, 0), Scope.DRAGGED, [("SW1", 100, 699)]),
        (Box(2.5, 3.5, 0, 9), Scope.SCANS, [("LW2", 0, 399), ("SW1", 0, 399)]),
        (Box(3.5, 4.5, 4, 6), Scope.DETECTORS, [(None, 300, 499)]),
    ],
)
def test_a_box_masks_the_runs_of_ramps_in_it(ramps, box, scope, expected):
    assert selection.of_series(ramps, box, scope) == [Mask(*span) for span in expected]


def test_a_point_of_sws_is_named_by_its_wavelength_where_time_keys_repeat():
    points = pl.DataFrame({"itk": [32, 32, 32, 64], "x": [2.5, 2.6, 2.7, 2.8], "y": [1.0, 9.0, 1.0, 1.0]})
    points = points.with_columns(part=pl.lit("SWS-1"), valid=True, scan=0)
    (mask,) = selection.of_series(points, Box(2, 3, 5, 10), Scope.DRAGGED)
    assert mask.options == ["--detector", "SWS-1", "--itk-start", "32", "--itk-end", "32", "--wavelengths", "2.6,2.6"]


def test_no_mask_spans_a_flash(ramps):
    first, last = selection.of_series(ramps, Box(0, 9, 0, 2), Scope.DRAGGED)
    assert (first.itk_end, last.itk_start) == (699, 9000)


def test_an_empty_box_is_refused(ramps):
    with pytest.raises(UsageError, match="no valid point"):
        selection.of_series(ramps, Box(0, 9, 2, 3), Scope.DRAGGED)


def test_a_box_on_a_frame_or_a_timeline_names_pixels_and_frames():
    (mask,) = selection.of_frame(7, 32, Box(29.6, 40, 0.2, -3), Scope.DRAGGED)
    assert " ".join(mask.options) == "--frames 7,7 --pixel 30,0 --pixel 31,0"
    assert selection.of_pixel((3, 4), 20, Box(17.5, 30, 0, 1), Scope.PIXELS) == [Mask(frames=(18, 20))]


def test_the_ratio_of_spectra_on_different_grids():
    def spectrum(x, slope):
        return pl.DataFrame({"x": x, "y": [slope * at for at in x], "part": "SW1", "valid": True})

    found = ratio(spectrum([1.0, 2.0, 3.0], 6), spectrum([1.5, 2.5, 3.5], 2))
    assert found.select("x", "y").rows() == [(2, 3), (3, 3)]
